package host

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"regexp"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/host/etcmerge"
	"github.com/sheaf/sheaf/internal/progress"
)

var (
	deployName = regexp.MustCompile(`^([0-9a-f]{64}){1,2}$`)
	kernelName = regexp.MustCompile(`^` + kernelPrefix + `[0-9a-f]{64}(\.next)?$`)
)

// cleanUp removes the deployments and kernels that no entry names, and ends
// the trials that are over. It only warns, since the change before it is done.
func (h *Host) cleanUp(ctx context.Context) {
	if err := h.removeUnused(context.WithoutCancel(ctx)); err != nil {
		progress.Warnf(ctx, "what old deployments used is left until the next change: %v", err)
	}
	if err := h.InheritLabels(ctx); err != nil {
		progress.Warnf(ctx, "%v", err)
	}
}

func (h *Host) removeUnused(ctx context.Context) error {
	// What is read here must be what a power cut would leave.
	if err := disk.SyncFS(h.Boot); err != nil {
		return err
	}
	if err := h.checkBootMounted(); err != nil {
		return err
	}
	used, err := h.usedNames()
	if err != nil {
		return err
	}
	unused := func(dir string, ours *regexp.Regexp) (paths []string) {
		files, _ := os.ReadDir(dir)
		for _, file := range files {
			if ours.MatchString(file.Name()) && !used[file.Name()] {
				paths = append(paths, filepath.Join(dir, file.Name()))
			}
		}
		return paths
	}
	remove := func(path string) error { return etcmerge.Remove(ctx, path) }
	for _, path := range append(unused(h.Boot, kernelName), filepath.Join(h.Boot, nextDir)) {
		err = errors.Join(err, h.removeFromBoot(path, remove))
	}
	for _, path := range unused(h.Store.Path(guest.DeployDir), deployName) {
		err = errors.Join(err, remove(path))
	}
	return errors.Join(err, h.endTrials())
}

// usedNames lists the deployment and kernel directories of the running system and
// of every entry, since an admin may have copied one of ours under another name.
func (h *Host) usedNames() (map[string]bool, error) {
	used := map[string]bool{h.bootedID().String(): true}
	for _, dir := range []string{entriesDir, stagedDir} {
		err := h.eachEntry(dir, "", func(e *entry) {
			used[e.root.Composefs.String()] = true
			for _, name := range e.kernelDirs() {
				used[name] = true
			}
		})
		if err != nil {
			return nil, err
		}
	}
	return used, nil
}

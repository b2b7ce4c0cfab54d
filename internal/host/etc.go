package host

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/host/etcmerge"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// usrEtcMark, in a deployment's directory, says that its /etc began as the image's
// /usr/etc. The first release never looked there, and what it left out was not
// removed by anyone.
const usrEtcMark = "etc-from-usr"

// bootMountPoints are where a running host has its boot partition.
var bootMountPoints = []string{guest.Sysroot + "/" + bootDir, "/" + bootDir}

func (h *Host) etcDir(id fsverity.Digest) string { return filepath.Join(h.deployDir(id), "etc") }

// etcSource is the deployment whose /etc the next one takes over.
func (h *Host) etcSource(m *menu) fsverity.Digest {
	if h.Running() {
		return h.bootedID()
	}
	return m.current().root.Composefs
}

// mergedEtc reads its files from local, which must be closed.
type mergedEtc struct {
	root  *tree.Inode
	local *etcmerge.Local
}

// mergeEtc returns the /etc of the image next, with this machine's changes to that
// of deployment from. It writes nothing.
func (h *Host) mergeEtc(ctx context.Context, rec *record, from fsverity.Digest, next *tree.Tree) (merged mergedEtc, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("merge /etc: %w", err)
		}
	}()
	old, err := h.rootTree(ctx, from)
	if err != nil {
		return merged, err
	}
	local, err := etcmerge.Scan(ctx, h.etcDir(from))
	if err != nil {
		return merged, err
	}
	dropTrialUnit(local.Root)
	defaults := etcmerge.Defaults(old, disk.Exists(filepath.Join(h.deployDir(from), usrEtcMark)))
	result, err := etcmerge.Merge(ctx, defaults, local.Root, etcmerge.Defaults(next, etcmerge.InUsr(next)))
	if err == nil {
		err = keepBootMounts(ctx, rec, result.Root)
	}
	if err != nil {
		return merged, errors.Join(err, local.Close())
	}
	if len(result.Shadowed) > 0 {
		progress.Warnf(ctx, "local changes hide the new image's to these in /etc: %s", progress.Printable(strings.Join(result.Shadowed, ", ")))
	}
	return mergedEtc{result.Root, local}, nil
}

// keepBootMounts puts the boot partition back into an fstab that has lost it,
// since without it the host could neither confirm a boot nor update again. An
// administrator may change those lines, and the record follows.
func keepBootMounts(ctx context.Context, rec *record, etc *tree.Inode) error {
	var lost []string
	for _, point := range bootMountPoints {
		onPoint := func(line string) bool { return etcmerge.MountPoint(line) == point }
		lines, err := etcmerge.Mounts(etc, point)
		if err != nil {
			return err
		}
		if len(lines) > 0 {
			rec.BootMounts = append(slices.DeleteFunc(rec.BootMounts, onPoint), lines...)
		} else if i := slices.IndexFunc(rec.BootMounts, onPoint); i >= 0 {
			lost = append(lost, rec.BootMounts[i])
		}
	}
	if len(lost) == 0 {
		return nil
	}
	restored, err := etcmerge.SetMounts(etc, lost)
	if restored {
		progress.Warnf(ctx, "/etc/fstab has lost the boot partition, so the new one gets it back: %q", lost)
	}
	return err
}

// carryEtc gives deployment to, whose root is next, the merged /etc.
func (h *Host) carryEtc(ctx context.Context, rec *record, from, to fsverity.Digest, next *tree.Tree) error {
	merged, err := h.mergeEtc(ctx, rec, from, next)
	if err != nil {
		return err
	}
	defer merged.local.Close()
	if err := h.writeEtc(ctx, to, next, merged.root); err != nil {
		return fmt.Errorf("write the new /etc: %w", err)
	}
	return nil
}

// writeEtc makes etc the /etc of a deployment whose root is files.
func (h *Host) writeEtc(ctx context.Context, id fsverity.Digest, files *tree.Tree, etc *tree.Inode) error {
	if err := h.checkOut(ctx, etc, h.etcDir(id)); err != nil || !etcmerge.InUsr(files) {
		return err
	}
	return disk.WriteFile(filepath.Join(h.deployDir(id), usrEtcMark), nil, 0o644)
}

package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"github.com/pelletier/go-toml/v2"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/selinux"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/initramfs"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/tree/label"
	"github.com/sheaf/sheaf/packaging/systemd"
)

// trialArgs turn into a reboot what would wait for a person: a panic, dracut's
// emergency shell, and a crash of systemd. The entry's own come later, and win.
const trialArgs = "panic=10 rd.shell=0 rd.emergency=reboot systemd.crash_action=reboot"

// What a trial adds to a deployment's /etc, and to its directory.
const (
	trialUnit   = "systemd/system/" + systemd.CheckBootName
	trialLink   = "systemd/system/sysinit.target.wants/" + systemd.CheckBootName
	trialBinDir = "bin"
)

// trial says how a deployment checks its first boots.
type trial struct {
	// unit is the image's own. If it has none, it may have no sheaf or an older one,
	// and program is a copy of the sheaf that runs now.
	unit    string
	program []byte
}

// planTrial fails unless something in the deployment will confirm a good boot.
// Counting without that would take a healthy system for a broken one.
func (h *Host) planTrial(e *entry, files *tree.Tree, arch string) (t trial, err error) {
	has := func(name string) bool { _, _, err := files.Resolve(name); return err == nil }
	if init, _ := initramfs.ImageInit(files, e.cmdline()); path.Base(init) != "systemd" {
		return t, errors.New("its init is not systemd")
	}
	if !has("/usr/lib/systemd/system/"+bootComplete) && !has("/lib/systemd/system/"+bootComplete) {
		return t, errors.New("it has no " + bootComplete)
	}
	if hasTransientEtc(files) {
		return t, errors.New("its /etc is transient")
	}
	if unit := "/usr/lib/systemd/system/" + systemd.CheckBootName; has(unit) && has(systemd.Program) {
		return trial{unit: unit}, nil
	}
	if t.program, err = os.ReadFile(h.Program); err == nil {
		err = initramfs.CheckProgram(t.program, arch)
	}
	if err != nil {
		return t, fmt.Errorf("it has no %s, and this sheaf cannot run there: %w", systemd.CheckBootName, err)
	}
	return t, nil
}

// hasTransientEtc reports whether bootc's initramfs would mount something else
// than the deployment's /etc.
func hasTransientEtc(files *tree.Tree) bool {
	var config struct {
		Etc struct {
			Mount     string
			Transient bool
		}
	}
	raw, err := files.ReadFile("/usr/lib/composefs/setup-root-conf.toml", maxKargsFile)
	return err == nil && toml.Unmarshal(raw, &config) == nil && config.Etc.Mount != "bind" && (config.Etc.Mount != "" || config.Etc.Transient)
}

// startTrial gives e its tries, once the unit that ends them is durable. If the
// deployment cannot have that unit, e stays uncounted.
func (h *Host) startTrial(ctx context.Context, e *entry, files *tree.Tree) error {
	id := e.root.Composefs
	img, err := h.imageOf(ctx, id)
	if err != nil {
		return err
	}
	t, unfit := h.planTrial(e, files, architecture(img))
	if unfit != nil || h.Tries == 0 {
		return nil // staging has said so
	}
	barrier, err := disk.NewBarrier(h.Store.Dir())
	if err != nil {
		return err
	}
	defer barrier.Close()
	text := ""
	if t.unit == "" {
		policy, _ := label.Load(files, selinux.Libselinux) // the root was built by it
		bin := tree.NewDir()
		bin.Children["sheaf"] = &tree.Inode{Mode: tree.Regular | 0o755, Mtime: bin.Mtime, Body: tree.Inline(t.program)}
		if err := policy.Apply(bin, path.Dir(systemd.Program)); err != nil {
			return err
		}
		if err := h.checkOut(ctx, bin, filepath.Join(h.deployDir(id), trialBinDir)); err != nil {
			return err
		}
		// The new image's settings may have keys that this sheaf does not know.
		t.unit = "/etc/" + trialUnit
		text = h.unitFor(systemd.CheckBoot, path.Join(guest.Sysroot, guest.DeployDir, id.String(), trialBinDir, "sheaf")) + "Environment=SHEAF_CONFIG_DIRS=\n"
	}
	if err := enableTrialUnit(h.etcDir(id), t.unit, text); err != nil {
		progress.Warnf(ctx, "the host will not fall back by itself if the deployment fails to boot, since its /etc takes no unit: %v", err)
		return nil
	}
	if e.tries = h.Tries; e.notes.Sealed == "" {
		e.notes.TrialArgs = trialArgs
	}
	return barrier.Sync()
}

// enableTrialUnit has systemd start unit, which it first writes if it has text.
func enableTrialUnit(etc, unit, text string) error {
	root, err := os.OpenRoot(etc) // a link in there must not lead to this machine's /etc
	if err != nil {
		return err
	}
	defer root.Close()
	if err := errors.Join(removeTrialUnit(root), root.MkdirAll(path.Dir(trialLink), 0o755)); err != nil {
		return err
	}
	if text != "" {
		if err := root.WriteFile(trialUnit, []byte(text), 0o644); err != nil {
			return err
		}
	}
	return root.Symlink(unit, trialLink)
}

func removeTrialUnit(etc *os.Root) error {
	for _, name := range []string{trialLink, trialUnit} {
		if err := etc.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// dropTrialUnit keeps a trial's files from passing for an administrator's.
func dropTrialUnit(etc *tree.Inode) {
	for _, name := range []string{trialLink, trialUnit} {
		if dir := (&tree.Tree{Root: etc}).Lookup(path.Dir(name)); dir != nil {
			delete(dir.Children, path.Base(name))
		}
	}
}

// endTrials removes the unit and the program from deployments that are past their trial.
func (h *Host) endTrials() error {
	m, err := h.readMenu()
	if err != nil {
		return err
	}
	for _, e := range m.entries {
		id := e.root.Composefs
		if first(m.entries, func(other *entry) bool { return other.root.Composefs == id && !other.proven() && !m.failed(other) }) != nil {
			continue
		}
		// The unit does no harm where an administrator has made it impossible to remove.
		if etc, err := os.OpenRoot(h.etcDir(id)); err == nil {
			_ = errors.Join(removeTrialUnit(etc), etc.Close())
		}
		if bin := filepath.Join(h.deployDir(id), trialBinDir); disk.Exists(bin) {
			err = errors.Join(err, disk.RemoveAll(bin))
		}
	}
	return err
}

package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/host/etcmerge"
	"github.com/sheaf/sheaf/internal/tree"
)

var errInstalled = errors.New("the filesystem is not empty: it holds a host, which `sheaf host switch` can move to another image")

// Install makes r the first deployment on t, which is the store's filesystem.
// An interrupted call may be repeated.
func (h *Host) Install(ctx context.Context, t *Target, r Request) error {
	// Also where the boot partition is elsewhere now, the running host mounts it here.
	if err := disk.MkdirAll(h.Store.Path(bootDir), 0o755); err != nil {
		return err
	}
	return h.change(ctx, func(m *menu) error {
		if len(m.entries) > 0 {
			return errors.Join(disk.Remove(h.Store.Path(installing)), errInstalled)
		}
		d, e, err := h.prepareFirst(ctx, t, r)
		if err != nil {
			return err
		}
		if err := disk.MkdirAll(h.Store.Path(stateDir), 0o700); err != nil {
			return err
		}
		if err := disk.WriteFile(h.Store.Path(installing), nil, 0o600); err != nil {
			return err
		}
		if err := h.write(ctx, d); err != nil {
			return err
		}
		if err := h.seed(ctx, t, d); err != nil {
			return err
		}
		if err := h.label(ctx, d.built.Digest, d.built.Tree, true); err != nil {
			return err
		}
		if err := h.publish(m, e); err != nil {
			return err
		}
		if err := disk.Remove(h.Store.Path(installing)); err != nil {
			return err
		}
		return disk.SyncDir(h.Store.Path(stateDir))
	})
}

// prepareFirst is prepare for a host that has no deployment to go by.
func (h *Host) prepareFirst(ctx context.Context, t *Target, r Request) (*deployment, *entry, error) {
	d, err := h.prepare(ctx, r, inheritance{args: t.args})
	if err != nil {
		return nil, nil, err
	}
	// Whoever names a platform, or supplies its sheaf-init, means to install for it.
	if arch := architecture(r.Image); arch != runtime.GOARCH && arch != r.Platform.Architecture && !d.boot.ownInitramfs {
		return nil, nil, &ArchitectureError{Image: arch, Machine: runtime.GOARCH, Installing: true}
	}
	if err := cmp.Or(h.checkRoom(d.boot, 0), h.checkLabels(d.built.Tree)); err != nil {
		return nil, nil, err
	}
	e, err := h.putRoot(ctx, d)
	return d, e, err
}

// seed fills /etc and /var from the image.
func (h *Host) seed(ctx context.Context, t *Target, d *deployment) error {
	etc := etcmerge.Defaults(d.built.Tree, etcmerge.InUsr(d.built.Tree))
	variable := (&tree.Tree{Root: d.built.Tree.Lookup("var")}).Clone().Root
	rec := h.newRecord()
	rec.BootMounts = strings.Split(strings.TrimSpace(t.fstab), "\n")
	warnIfFATUnchecked(ctx, rec.BootMounts, d.built.Tree)
	if ok, err := etcmerge.SetMounts(etc, rec.BootMounts); err != nil || !ok {
		return cmp.Or(err, errors.New("the image's /etc/fstab is not a regular file of ordinary size"))
	}
	if err := rec.save(); err != nil {
		return err
	}

	// With this link, root's sheaf finds the store with no flag or setting.
	if variable.Children["lib"] == nil {
		variable.Children["lib"] = tree.NewDir()
	}
	if lib := variable.Children["lib"]; lib.IsDir() {
		lib.Children["sheaf"] = &tree.Inode{Mode: tree.Symlink | 0o777, Mtime: lib.Mtime, Target: guest.Sysroot}
	}
	if err := h.writeEtc(ctx, d.built.Digest, d.built.Tree, etc); err != nil {
		return fmt.Errorf("fill /etc: %w", err)
	}
	if err := h.checkOut(ctx, variable, h.Store.Path(varDir)); err != nil {
		return fmt.Errorf("fill /var: %w", err)
	}
	return nil
}

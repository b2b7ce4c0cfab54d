package host

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/tree"
)

var errInstalled = errors.New("the filesystem is not empty: it holds a host, which `sheaf host switch` can move to another image")

const maxFstab = 1 << 20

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
		d, err := h.prepare(ctx, r, t.args)
		if err != nil {
			return err
		}
		if err := disk.MkdirAll(h.Store.Path(stateDir), 0o700); err != nil {
			return err
		}
		if err := disk.WriteFile(h.Store.Path(installing), nil, 0o600); err != nil {
			return err
		}
		e, err := h.write(ctx, d)
		if err != nil {
			return err
		}
		if err := h.seed(ctx, t, d); err != nil {
			return err
		}
		if err := h.publish(m, e, nil); err != nil {
			return err
		}
		if err := disk.Remove(h.Store.Path(installing)); err != nil {
			return err
		}
		return disk.SyncDir(h.Store.Path(stateDir))
	})
}

// seed fills /etc and /var from the image.
func (h *Host) seed(ctx context.Context, t *Target, d *deployment) error {
	files := d.built.Tree.Clone()
	etc, variable := files.Lookup("etc"), files.Lookup("var")
	fstab, err := files.ReadFile("/etc/fstab", maxFstab)
	if err != nil && etc.Children["fstab"] != nil {
		return fmt.Errorf("read the image's fstab: %w", err)
	}
	if len(fstab) > 0 && !strings.HasSuffix(string(fstab), "\n") {
		fstab = append(fstab, '\n')
	}
	etc.Children["fstab"] = &tree.Inode{Mode: tree.Regular | 0o644, Mtime: etc.Mtime, Body: tree.Inline(slices.Concat(fstab, []byte(t.fstab)))}

	// With this link, root's sheaf finds the store with no flag or setting.
	if variable.Children["lib"] == nil {
		variable.Children["lib"] = tree.NewDir()
	}
	if lib := variable.Children["lib"]; lib.IsDir() {
		lib.Children["sheaf"] = &tree.Inode{Mode: tree.Symlink | 0o777, Mtime: lib.Mtime, Target: guest.Sysroot}
	}
	if err := h.checkOut(ctx, etc, filepath.Join(h.deployDir(d.built.Digest), "etc")); err != nil {
		return fmt.Errorf("fill /etc: %w", err)
	}
	if err := h.checkOut(ctx, variable, h.Store.Path(varDir)); err != nil {
		return fmt.Errorf("fill /var: %w", err)
	}
	return nil
}

// Package bootpin owns the pins that boot entries hold. The entries are the
// truth for what can be booted; deployment directories may drift, and are never
// consulted for that.
package bootpin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/view"
)

// Finder turns boot entries into pins.
type Finder struct {
	Store *store.Store
	// Boot is the boot partition if one was chosen, which then must exist. The
	// store's own boot directory is read in any case.
	Boot string
	// Open makes the composefs or the ostree view.
	Open func(view.Name) (view.View, error)
}

// Pins lists the images that boot entries name, staged entries too. Entries of
// other systems pin nothing. One that cannot be understood is an error that
// names it, since it may be all that keeps a bootable image.
func (f Finder) Pins(ctx context.Context) (pins []store.Pin, err error) {
	entries, err := f.entries()
	if err != nil || len(entries) == 0 {
		return nil, err
	}
	records, err := f.Store.Records()
	if err != nil {
		return nil, err
	}
	var images []*image.Image
	for _, r := range records {
		// An unreadable image stops a prune if an entry turns out to need it.
		if img, err := f.Store.Load(ctx, r); err == nil {
			images = append(images, img)
		}
	}
	for _, e := range entries {
		owners, err := f.owners(ctx, e, images)
		if err != nil {
			return nil, fmt.Errorf("boot entry %q: %w; mend or remove that entry", e.path, err)
		}
		for _, img := range owners {
			pins = append(pins, store.Pin{Manifest: img.Digest(), Holder: fmt.Sprintf("boot entry %q", filepath.Base(e.path))})
		}
	}
	return pins, nil
}

// entry is a file in a boot partition.
type entry struct{ boot, path string }

func (f Finder) entries() (entries []entry, err error) {
	boots := []string{f.Store.Path(storepath.Boot)}
	if f.Boot != "" && filepath.Clean(f.Boot) != boots[0] {
		boots = append(boots, f.Boot)
	}
	for _, boot := range boots {
		if _, err := os.Lstat(boot); errors.Is(err, fs.ErrNotExist) && boot != f.Boot {
			continue
		}
		if _, err := os.Stat(boot); err != nil {
			return nil, fmt.Errorf("read boot entries: %w; is the boot partition mounted?", err)
		}
		for _, dir := range []string{"loader/entries", "loader/entries.staged"} {
			files, err := os.ReadDir(filepath.Join(boot, dir))
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return nil, fmt.Errorf("read boot entries: %w", err)
			}
			for _, file := range files {
				// FAT knows no case, and boot loaders pass over hidden files.
				if name := strings.ToLower(file.Name()); strings.HasSuffix(name, bls.Suffix) && name[0] != '.' && !file.IsDir() {
					entries = append(entries, entry{boot, filepath.Join(boot, dir, file.Name())})
				}
			}
		}
	}
	return entries, nil
}

func (f Finder) owners(ctx context.Context, e entry, images []*image.Image) (owners []*image.Image, err error) {
	roots, err := e.roots()
	if err != nil {
		return nil, err
	}
	for _, root := range roots {
		name, id := view.Composefs, root.Composefs.String()
		if root.Ostree != "" {
			name = view.OSTree
			if id, err = f.deployedCommit(root.Ostree); err != nil {
				return nil, err
			}
		}
		found, err := f.ask(ctx, name, id, images)
		if err != nil {
			return nil, err
		}
		if len(found) == 0 && name == view.Composefs {
			if _, err := os.Lstat(f.Store.Pool().ImagePath(root.Composefs)); err == nil {
				return nil, fmt.Errorf("it boots composefs image %.12s, whose container image the store has lost; pull that again", id)
			}
		}
		if len(found) == 0 {
			progress.Debugf(ctx, "boot entry %q: %s is not of this store", e.path, root.Arg())
		}
		owners = append(owners, found...)
	}
	return owners, nil
}

func (f Finder) ask(ctx context.Context, name view.Name, id string, images []*image.Image) ([]*image.Image, error) {
	if id == "" {
		return nil, nil
	}
	v, err := f.Open(name)
	if err != nil {
		return nil, err
	}
	defer v.Close()
	bootable, ok := v.(view.Bootable)
	if !ok {
		return nil, fmt.Errorf("the %s view cannot be booted", name)
	}
	return bootable.Owners(ctx, id, images)
}

var deploymentName = regexp.MustCompile(`^([0-9a-f]{64})\.[0-9]+$`)

// deployedCommit follows an ostree= argument to its commit. The store is the
// sysroot; if nothing was ever deployed there, the entry is another system's.
func (f Finder) deployedCommit(link string) (string, error) {
	if _, err := os.Stat(f.Store.Path(storepath.OSTree, "deploy")); errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	sysroot, err := os.OpenRoot(f.Store.Dir())
	if err != nil {
		return "", err
	}
	defer sysroot.Close()
	target, err := sysroot.Readlink(strings.TrimLeft(link, "/"))
	if err != nil {
		return "", fmt.Errorf("find its deployment: %w", err)
	}
	match := deploymentName.FindStringSubmatch(filepath.Base(target))
	if match == nil {
		return "", fmt.Errorf("%q leads to %q, which is no deployment", link, target)
	}
	return match[1], nil
}

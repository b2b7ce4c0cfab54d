package composefs

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/composefs/cfsmount"
)

// Mounted describes a mount.
type Mounted struct {
	Dir    string `json:"dir"`
	Digest string `json:"composefs_digest"`
	// Verity says that the kernel checks everything that is read.
	Verity bool `json:"verity"`
}

// CanMount finds the plain reasons why Mount would fail, before any work is done.
func CanMount(dir string) error {
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return fmt.Errorf("%s is not a directory; make it first", dir)
	}
	if os.Geteuid() != 0 {
		return errors.New("only root can mount; others can use `sheaf export`")
	}
	return nil
}

// Mount mounts an image of the store on dir, read-only, nosuid and nodev. The
// image is pinned for as long as it is mounted.
func Mount(ctx context.Context, s *store.Store, img *image.Image, rules Rules, dir string) (m Mounted, err error) {
	b, err := BuildStored(ctx, s, img, rules)
	if err != nil {
		return m, err
	}
	mount := cfsmount.Image{Path: s.Pool().ImagePath(b.Digest), Digest: b.Digest, Objects: s.Pool().ObjectsDir()}
	why := fmt.Errorf("the store's filesystem has %w", disk.ErrNoVerity)
	// The lock keeps the ref, through which the pin is found, until the mount does.
	err = locked(ctx, s, func() (err error) {
		if mount.Verity, err = put(ctx, s, img, rules, b); err != nil {
			return err
		}
		if err = mount.Mount(dir); !errors.Is(err, cfsmount.ErrOldKernel) {
			return err
		}
		mount.Verity, why = false, cfsmount.ErrOldKernel
		return mount.Mount(dir)
	})
	if err == nil && !mount.Verity {
		progress.Infof(ctx, "%v, so files are not verified as they are read; `sheaf fsck` checks them", why)
	}
	return Mounted{Dir: dir, Digest: b.Digest.String(), Verity: mount.Verity}, err
}

// Pins lists the images that are mounted.
func Pins(s *store.Store) (pins []store.Pin, err error) {
	refs, _, err := readRefs(s.Pool())
	if err != nil || len(refs) == 0 {
		return nil, err
	}
	records, err := s.Records()
	if err != nil {
		return nil, err
	}
	for _, r := range refs {
		mounted, err := cfsmount.InUse(s.Pool().ObjectPath(r.image))
		if err != nil {
			return nil, err
		}
		for _, record := range records {
			if mounted && record.ID() == r.id {
				pins = append(pins, store.Pin{Manifest: record.Digest(), Holder: fmt.Sprintf("mounted composefs image %.12s", r.image)})
			}
		}
	}
	return pins, nil
}

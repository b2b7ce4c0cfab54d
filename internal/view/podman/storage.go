//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	"go.podman.io/storage"
	"go.podman.io/storage/pkg/unshare"
	"go.podman.io/storage/types"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/view/podman/layerdir"
)

// Built says whether this program has the storage library.
const Built = true

const overlayDriver = "overlay"

// session is an open containers-storage. The library takes podman's own locks
// around each operation.
type session struct {
	storage.Store
	// root is the store's directory.
	root        string
	tempRunRoot string
}

// open never mounts the store's home, as podman would, so there is nothing to
// shut down and no mount of podman's to disturb.
func open(ctx context.Context, loc Location) (*session, error) {
	opts, err := options(loc)
	if err != nil {
		return nil, err
	}
	s := &session{root: opts.GraphRoot}
	beneath := loc.ReadOnly && opts.GraphDriverName == overlayDriver
	if opts.RunRoot == "" || beneath { // it holds only what concerns mounts
		if s.tempRunRoot, err = os.MkdirTemp("", "sheaf-run-"); err != nil {
			return nil, err
		}
		opts.RunRoot = s.tempRunRoot
	}
	if beneath {
		// The library only reads a store that is additional to another, here an empty
		// one. It tries no mounts if a program is to make them, and none is ever made.
		opts.GraphDriverOptions = append(opts.GraphDriverOptions, "imagestore="+s.root, "mount_program="+os.DevNull)
		opts.GraphRoot, opts.ImageStore = filepath.Join(s.tempRunRoot, "empty"), ""
	}
	for i, option := range opts.GraphDriverOptions {
		// The library knows a lock by its path, and refuses to have one path both
		// read-only and writable in a process. An additional store may well be our
		// own view, so it is read under another name.
		if dir, ok := additionalStore(option); ok {
			opts.GraphDriverOptions[i] = "imagestore=/proc/self/root" + dir
		}
	}
	if opts.GraphDriverName == overlayDriver {
		opts.GraphDriverOptions = append(opts.GraphDriverOptions, "overlay.skip_mount_home=true")
	}
	if s.Store, err = await(ctx, s.root, func() (storage.Store, error) { return getStore(opts) }); err != nil {
		if os.Geteuid() != 0 {
			err = fmt.Errorf("%w (%w)", err, ErrNotRoot)
		}
		return nil, errors.Join(fmt.Errorf("open containers-storage %s: %w", s.root, err), s.Close())
	}
	return s, nil
}

// additionalStore returns the directory in a driver option that names one.
func additionalStore(option string) (dir string, ok bool) {
	key, dir, _ := strings.Cut(option, "=")
	return dir, strings.HasSuffix(key, "imagestore") && filepath.IsAbs(dir)
}

// getStore returns once the store's locks have been free.
func getStore(opts types.StoreOptions) (store storage.Store, err error) {
	get := func() {
		defer catch(opts.GraphRoot, &err)
		store, err = storage.GetStore(opts)
	}
	if opts.GraphDriverName != overlayDriver {
		get()
	} else if err = removeEmptyLinks(opts.GraphRoot); err == nil {
		withOwnMounts(get)
	}
	if err != nil {
		return nil, err
	}
	if _, err := store.MultiList(storage.MultiListOptions{Layers: true, Images: true}); err != nil {
		store.Free()
		return nil, err
	}
	return store, nil
}

// options uses podman's settings for podman's own store, however it is named.
func options(loc Location) (types.StoreOptions, error) {
	own, err := types.LoadStoreOptions(types.LoadOptions{})
	if err != nil {
		return own, fmt.Errorf("read storage.conf: %w", err)
	}
	opts := own
	if loc.Root != "" && !sameDir(loc.Root, own.GraphRoot) {
		opts = types.StoreOptions{}
		if opts.GraphRoot, err = filepath.Abs(loc.Root); err != nil {
			return opts, err
		}
	}
	opts.RunRoot = cmp.Or(loc.RunRoot, opts.RunRoot)
	opts.GraphDriverName = cmp.Or(loc.Driver, opts.GraphDriverName, driverOf(opts.GraphRoot))
	opts.GraphDriverOptions = slices.Concat(opts.GraphDriverOptions, loc.Options)
	return opts, nil
}

// driverOf tells from a store's content which driver made it.
func driverOf(root string) string {
	for _, driver := range []string{overlayDriver, "vfs", "btrfs", "zfs"} {
		if _, err := os.Stat(filepath.Join(root, driver+"-images", "images.json")); err == nil {
			return driver
		}
	}
	return overlayDriver
}

func (s *session) Close() error {
	if s.Store != nil {
		s.Free()
	}
	return os.RemoveAll(s.tempRunRoot)
}

// layerDir is where the files of a layer are, or "" if the driver does not say.
func (s *session) layerDir(id string) string {
	if s.GraphDriverName() == "vfs" {
		return filepath.Join(s.GraphRoot(), "vfs", "dir", id)
	}
	driver, err := s.GraphDriver()
	if err != nil {
		return ""
	}
	metadata, _ := driver.Metadata(id)
	return metadata["UpperDir"]
}

// layerIDs names an image's layers as podman does, each by its diff_id and the
// layers below it. So a layer that podman has pulled is not added again.
func layerIDs(img *image.Image) []string {
	ids := make([]string, len(img.Layers))
	for i, l := range img.Layers {
		if ids[i] = l.DiffID.Encoded(); i > 0 {
			ids[i] = digest.FromString(ids[i-1] + "+" + ids[i]).Encoded()
		}
	}
	return ids
}

// below returns the layer under the one at index i, or "" for the lowest.
func below(ids []string, i int) string {
	if i == 0 {
		return ""
	}
	return ids[i-1]
}

func dialect() layerdir.Dialect {
	if unshare.IsRootless() {
		return layerdir.Rootless
	}
	return layerdir.Rootful
}

package host

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/host/etcmerge"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/keyfile"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view/composefs"
)

// origin says which image a deployment was made of.
type origin struct {
	reference string // what an upgrade follows
	manifest  digest.Digest
	platform  image.Platform // the one that was asked for, if any
}

const (
	referenceKey = "container-image-reference"
	// referencePrefix is bootc's for an image that ostree's own signatures do not cover.
	referencePrefix = "ostree-unverified-image:"
	// keysFile, in a deployment's directory, has the keys that must sign its upgrades.
	keysFile = "signers.json"
)

func (h *Host) originPath(id fsverity.Digest) string {
	return filepath.Join(h.deployDir(id), id.String()+".origin")
}

func (h *Host) readOrigin(id fsverity.Digest) (o origin, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("read the origin of deployment %.12s: %w; switch to its image again", id, err)
		}
	}()
	f, err := os.Open(h.originPath(id))
	if err != nil {
		return o, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, keyfile.MaxSize))
	if err != nil {
		return o, err
	}
	file, err := keyfile.Parse(text)
	if err != nil {
		return o, err
	}
	o.reference = strings.TrimPrefix(file.Get("origin", referenceKey), referencePrefix)
	if o.platform, err = image.ParsePlatform(file.Get("sheaf", "platform")); err != nil {
		return o, err
	}
	o.manifest, err = digest.Parse(file.Get("image", "manifest_digest"))
	return o, err
}

// writeState makes a deployment's directory, all but its etc.
func (h *Host) writeState(d *deployment) error {
	dir := h.deployDir(d.built.Digest)
	// Below here are the machine's secrets, and /var's setuid files.
	if err := disk.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := disk.ReplaceSymlink("../../os/default/var", filepath.Join(dir, "var")); err != nil {
		return err
	}
	// Keys come before the origin and go after it, so that no interruption leaves
	// an image followed without its keys.
	keys := filepath.Join(dir, keysFile)
	if len(d.Keys) > 0 {
		if err := disk.WriteFile(keys, d.Keys, 0o644); err != nil {
			return err
		}
	}
	var file keyfile.File
	file.Set("origin", referenceKey, referencePrefix+d.Reference)
	file.Set("boot", "boot_type", d.boot.kind())
	file.Set("boot", "digest", d.boot.sum)
	file.Set("image", "manifest_digest", string(d.Image.Digest()))
	if d.Platform != (image.Platform{}) {
		file.Set("sheaf", "platform", d.Platform.String())
	}
	if err := disk.WriteFile(h.originPath(d.built.Digest), file.Bytes(), 0o644); err != nil || len(d.Keys) > 0 {
		return err
	}
	return disk.Remove(keys)
}

// shareKeys gives d's keys to the other deployments that follow its reference, so
// that going back to one of them does not bring back an older demand, or none.
func (h *Host) shareKeys(m *menu, d *deployment) (err error) {
	for _, e := range m.entries {
		id := e.root.Composefs
		if o, _ := h.readOrigin(id); o.reference != d.Reference || id == d.built.Digest {
			continue
		}
		if keys := filepath.Join(h.deployDir(id), keysFile); len(d.Keys) > 0 {
			err = errors.Join(err, disk.WriteFile(keys, d.Keys, 0o644))
		} else if disk.Exists(keys) {
			err = errors.Join(err, disk.Remove(keys))
		}
	}
	return err
}

// imageOf returns the image that a deployment was made of.
func (h *Host) imageOf(ctx context.Context, id fsverity.Digest) (*image.Image, error) {
	o, err := h.readOrigin(id)
	if err != nil {
		return nil, err
	}
	img, err := h.Store.Image(ctx, string(o.manifest))
	if err != nil {
		return nil, fmt.Errorf("deployment %.12s: %w", id, err)
	}
	return img, nil
}

// rootTree returns the filesystem that a deployment boots, without its labels.
func (h *Host) rootTree(ctx context.Context, id fsverity.Digest) (*tree.Tree, error) {
	img, err := h.imageOf(ctx, id)
	if err != nil {
		return nil, err
	}
	files, err := h.Store.Tree(ctx, img)
	if err != nil {
		return nil, err
	}
	return composefs.BootV1.Apply(files)
}

// checkOut puts a copy of dir at path, whole and durable, in place of what is there.
func (h *Host) checkOut(ctx context.Context, dir *tree.Inode, path string) error {
	next := path + ".next"
	barrier, err := disk.NewBarrier(h.Store.Dir())
	if err != nil {
		return err
	}
	defer barrier.Close()
	if err := etcmerge.Remove(ctx, next); err != nil {
		return err
	}
	if err := disk.MkdirAll(next, 0o700); err != nil {
		return err
	}
	defer func() { _ = etcmerge.Remove(ctx, next) }() // or else the next run does
	if err := (&tree.Tree{Root: dir}).Extract(ctx, next, h.Store.Scratch().Guard()); err != nil {
		return err
	}
	if err := barrier.Sync(); err != nil {
		return err
	}
	// An immutable directory cannot even be renamed.
	if err = replaceDir(next, path); errors.Is(err, unix.EPERM) && etcmerge.Unlock(ctx, path) == nil {
		err = replaceDir(next, path)
	}
	if err != nil {
		return err
	}
	return disk.SyncDir(filepath.Dir(path))
}

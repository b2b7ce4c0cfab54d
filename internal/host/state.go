package host

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/ostree/keyfile"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view/composefs"
)

// origin says which image a deployment was made of.
type origin struct {
	reference string // what an upgrade follows
	manifest  digest.Digest
}

const (
	referenceKey = "container-image-reference"
	// referencePrefix is bootc's for an image that ostree's own signatures do not cover.
	referencePrefix = "ostree-unverified-image:"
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
	var file keyfile.File
	file.Set("origin", referenceKey, referencePrefix+d.reference)
	file.Set("boot", "boot_type", "bls")
	file.Set("boot", "digest", d.boot.sum)
	file.Set("image", "manifest_digest", string(d.image.Digest()))
	return disk.WriteFile(h.originPath(d.built.Digest), file.Bytes(), 0o644)
}

// rootTree returns the filesystem that a deployment boots.
func (h *Host) rootTree(ctx context.Context, id fsverity.Digest) (*tree.Tree, error) {
	o, err := h.readOrigin(id)
	if err != nil {
		return nil, err
	}
	img, err := h.Store.Image(ctx, string(o.manifest))
	if err != nil {
		return nil, fmt.Errorf("deployment %.12s: %w", id, err)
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
	if err := disk.RemoveAll(next); err != nil {
		return err
	}
	if err := disk.MkdirAll(next, 0o700); err != nil {
		return err
	}
	defer func() { _ = disk.RemoveAll(next) }() // or else the next run does
	if err := (&tree.Tree{Root: dir}).Extract(ctx, next, h.Store.Scratch().Guard()); err != nil {
		return err
	}
	if err := barrier.Sync(); err != nil {
		return err
	}
	if err := replaceDir(next, path); err != nil {
		return err
	}
	return disk.SyncDir(filepath.Dir(path))
}

// Package ostree is ostree's view of the store: a repository with a commit for
// each image, laid out and described as bootc does it.
//
// Its objects are reflinks of the pool's and never hardlinks, because ostree keeps
// owner, mode and SELinux label in the inode: equal content with different labels
// needs separate inodes, which can still share extents.
package ostree

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/bootc"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/view"
)

const (
	// anchors has a ref for each image, named or not, by its manifest digest.
	anchors = "sheaf/image"
	// keyRules marks a commit as this view's. Its value is the version of the
	// rules that turn an image into a commit.
	keyRules = "sheaf.view"
	rules    = "1"
)

// View is the repository in a store's ostree/repo.
type View struct {
	Jobs    repo.Jobs
	Reserve int64 // the free space that adding leaves

	dir   string
	swept bool // Repair has removed the corrupt objects
}

var (
	_ view.View     = (*View)(nil)
	_ view.Bootable = (*View)(nil)
)

// New returns the view of the store in storeDir.
func New(storeDir string) *View {
	return &View{Reserve: disk.DefaultReserve, dir: filepath.Join(storeDir, storepath.OSTree, "repo")}
}

// Dir implements view.View.
func (v *View) Dir() string { return v.dir }

// Close implements view.View.
func (v *View) Close() error { return nil }

func anchor(img *image.Image) repo.Ref {
	d := img.Digest()
	return repo.Ref{Name: anchors + "/" + d.Algorithm().String() + "-" + d.Encoded()}
}

func isOurs(c object.Commit) bool { return c.Metadata.Text(keyRules) != "" }

// create opens the repository, and makes it if need be.
func (v *View) create() (*repo.Repo, error) {
	r, err := repo.Open(v.dir)
	if !errors.Is(err, repo.ErrNotRepository) {
		return r, err
	}
	// Objects have their images' modes, setuid included.
	if err := disk.MkdirAll(filepath.Dir(v.dir), 0o700); err != nil {
		return nil, err
	}
	if os.Geteuid() == 0 {
		return repo.Init(v.dir, repo.Bare)
	}
	return repo.Init(v.dir, repo.BareUser)
}

// Add implements view.View.
func (v *View) Add(ctx context.Context, img *view.Image) (built bool, err error) {
	r, err := v.create()
	if err != nil {
		return false, err
	}
	if sum, err := r.ReadRef(anchor(img.Image)); err == nil && r.Has(sum.As(object.TypeCommit)) && !r.IsPartial(sum) {
		return false, nil
	}
	return true, v.build(ctx, r, img)
}

func (v *View) build(ctx context.Context, r *repo.Repo, img *view.Image) error {
	r.Jobs, r.Reserve = v.Jobs, v.Reserve
	txn, err := r.Begin(ctx)
	if err != nil {
		return err
	}
	defer txn.Close()
	sum, err := write(ctx, txn, img)
	if err != nil {
		return err
	}
	txn.SetRef(anchor(img.Image), sum)
	return txn.Commit(ctx)
}

// write gives sink the objects of an image's commit. They depend on the image alone.
func write(ctx context.Context, sink commit.Sink, img *view.Image) (sum object.Checksum, err error) {
	defer func() {
		if errors.Is(err, repo.ErrUnstorable) {
			err = fmt.Errorf("%w: %w", view.ErrUnfit, err)
		}
	}()
	merged, err := img.Tree()
	if err != nil {
		return sum, err
	}
	t, kernel, err := bootc.Deployable(merged)
	if err != nil {
		return sum, err
	}
	c := object.Commit{Metadata: bootc.Metadata(img.Image).With(keyRules, gvariant.String(rules)), Time: time.Unix(0, 0)}
	if created := img.Config.Created; created != nil && created.After(c.Time) {
		c.Time = *created
	}
	if kernel != "" {
		c.Metadata = commit.Bootable(c.Metadata, kernel)
	}
	if c.Root, err = commit.BuildTree(ctx, sink, commit.Modifier{}, commit.FromImage(img.String(), t)); err != nil {
		return sum, err
	}
	data, err := c.Encode()
	if err != nil {
		return sum, err
	}
	return sink.WriteMetadata(object.TypeCommit, data)
}

// Owners implements view.Bootable. It also knows the commits that bootc made.
func (v *View) Owners(_ context.Context, id string, images []*image.Image) ([]*image.Image, error) {
	sum, err := object.ParseChecksum(id)
	if err != nil {
		return nil, nil // not a checksum, so not one of this view's
	}
	r, err := repo.Open(v.dir)
	if errors.Is(err, repo.ErrNotRepository) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	c, err := r.ReadCommit(sum)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var owners []*image.Image
	for _, img := range images {
		if anchored, _ := r.ReadRef(anchor(img)); anchored == sum || c.Metadata.Text(bootc.KeyManifestDigest) == img.Digest().String() {
			owners = append(owners, img)
		}
	}
	return owners, nil
}

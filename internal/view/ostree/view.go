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
	"io/fs"
	"os"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/bootc"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/view"
)

// anchors has a ref for each image, named or not, by its manifest digest.
const anchors = "sheaf/image"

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

// whole reports whether a ref leads to a commit that has all its objects.
func whole(r *repo.Repo, ref repo.Ref) bool {
	sum, err := r.ReadRef(ref)
	return err == nil && r.Has(sum.As(object.TypeCommit)) && !r.IsPartial(sum)
}

// isSysroot reports whether the repository is one that a machine deploys from.
func isSysroot(r *repo.Repo) bool { return disk.Exists(filepath.Join(r.Dir(), "..", "deploy")) }

// needsLayers reports whether an image gets a commit for each layer, which takes
// space. On a sysroot bootc needs them to upgrade. In an image that ostree chunked,
// the first layer's commit is the parent of the image's own.
func needsLayers(r *repo.Repo, img *image.Image) bool {
	return isSysroot(r) || bootc.OstreeLayers(img) > 0
}

func layerRefs(r *repo.Repo, img *image.Image) []repo.Ref {
	if !needsLayers(r, img) {
		return nil
	}
	return bootc.RefsOfLayers(img.Manifest)
}

// nameable reports whether an image can have a ref under bootc's names. bootc's
// upgrade fails on such a ref if the image's first layer has none.
func nameable(r *repo.Repo, img *image.Image) bool {
	layers := layerRefs(r, img)
	return !needsLayers(r, img) || len(layers) > 0 && whole(r, layers[0])
}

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
	if isCurrent(r, img.Image) {
		return false, nil
	}
	return true, unfit(v.build(ctx, r, img))
}

// isCurrent reports whether the repository has all of an image. bootc removes the
// refs of layers that it has not deployed, and the first release wrote none.
func isCurrent(r *repo.Repo, img *image.Image) bool {
	for _, ref := range append(layerRefs(r, img), anchor(img)) {
		if !whole(r, ref) {
			return false
		}
	}
	_, c, err := r.ResolveCommit(anchor(img).Name)
	if err != nil || c.Metadata.Text(keyRules) != firstRules {
		return true // damage is for Check to find
	}
	_, noConfig := r.Lookup(c.Root, "/"+bootc.SELinuxConfig)
	return noConfig != nil && bootc.OstreeLayers(img) == 0
}

func (v *View) build(ctx context.Context, r *repo.Repo, img *view.Image) error {
	a, err := arrange(img)
	if err != nil {
		return err
	}
	r.Jobs, r.Reserve = v.Jobs, v.Reserve
	txn, err := r.Begin(ctx)
	if err != nil {
		return err
	}
	defer txn.Close()
	sink := commit.Remember(txn)
	merged, err := writeImage(ctx, sink, img, a)
	if err != nil {
		return err
	}
	// The anchor comes first, since it is how Retain finds the others after a crash.
	txn.SetRef(anchor(img.Image), merged)
	for i, ref := range layerRefs(r, img.Image) {
		isBase := i == 0 && a.Base != nil // which the merge has as its parent
		if whole(r, ref) && !isBase {
			continue
		}
		sum, err := writeLayer(ctx, sink, a, i)
		if err != nil {
			return err
		}
		if isBase && !r.Has(sum.As(object.TypeCommitMeta)) {
			txn.SetDetached(sum, a.Base.Detached)
		}
		txn.SetRef(ref, sum)
	}
	return txn.Commit(ctx)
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

package resolve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/ostree/bootc"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// Opened is an image, and where it was found. Close it after use.
type Opened struct {
	*image.Image
	// Store is set if the image is in the store, and Remote if it is in a registry.
	Store  *store.Store
	Remote *registry.Remote

	// origins say what the source is, in the terms of a policy.
	origins  []trust.Origin
	admitted admitted.Image
}

// Read opens an image to look at or to copy. One in a registry comes with its
// signatures, and only if the policy allows it.
func (r *Resolver) Read(ctx context.Context, ref image.Ref, rule Rule) (*Opened, error) {
	o, err := r.Open(ctx, ref, rule)
	if err != nil || o.Remote == nil {
		return o, err
	}
	if _, err := r.Admit(ctx, o); err != nil {
		return nil, errors.Join(r.failed(ref, err), o.Close())
	}
	o.Source.BlobSource = o.Remote.Checked(r.Scratch)
	return o, nil
}

// Open reads an image's manifest and config, and applies no policy.
func (r *Resolver) Open(ctx context.Context, ref image.Ref, rule Rule) (*Opened, error) {
	place, err := r.Place(ctx, ref, rule)
	if err != nil {
		return nil, err
	}
	o := &Opened{}
	switch place {
	case InStore:
		return r.OpenStored(ctx, ref.Location)
	case InRegistry:
		if err = r.findRemote(ctx, ref, o); err == nil {
			o.Image, err = o.Remote.Image(ctx, r.Platform, r.Held)
		}
	case InFile:
		if o.Image, err = image.Open(ctx, ref, r.Platform, r.Scratch); err == nil {
			err = o.cameFrom(o.Transport, ref.Location)
		}
	case InPodman:
		err = openPodman(ctx, ref, o)
	case InOSTree:
		err = r.openOSTree(ctx, ref, o)
	}
	if err != nil {
		if o.Image != nil {
			_ = o.Close() // It was only read.
		}
		return nil, r.failed(ref, err)
	}
	return o, nil
}

// OpenStored opens the image of the store that has a name or digest, or that a
// host image binds by that name.
func (r *Resolver) OpenStored(ctx context.Context, name string) (*Opened, error) {
	st, err := r.Store(ctx)
	if err != nil || st == nil {
		return nil, cmp.Or(err, fmt.Errorf("image %q is %w", name, store.ErrNotFound))
	}
	img, err := st.Image(ctx, name)
	if errors.Is(err, store.ErrNotFound) {
		var record store.Record
		if record, err = r.lookupBound(ctx, name, err); err == nil {
			img, err = st.Load(ctx, record)
		}
	}
	if err != nil {
		return nil, err
	}
	return &Opened{Image: img, Store: st}, nil
}

// OpenAll is Open under the rule File, but takes every image of an archive or
// layout that holds several. Use none after closing any.
func (r *Resolver) OpenAll(ctx context.Context, ref image.Ref) (all []*Opened, err error) {
	if place, _ := r.Place(ctx, ref, File); place != InFile {
		only, err := r.Open(ctx, ref, File)
		return []*Opened{only}, err
	}
	images, err := image.OpenAll(ctx, ref, r.Platform, r.Scratch)
	if err != nil {
		return nil, r.failed(ref, err)
	}
	for _, img := range images {
		o := &Opened{Image: img}
		if err := o.cameFrom(o.Transport, ref.Location); err != nil {
			return nil, errors.Join(r.failed(ref, err), images[0].Close())
		}
		all = append(all, o)
	}
	return all, nil
}

func (r *Resolver) failed(ref image.Ref, err error) error {
	return fmt.Errorf("%s %s: %w", cmp.Or(r.Verb, "read"), ref, withoutPath(err, ref))
}

// withoutPath keeps a message from naming a file twice.
func withoutPath(err error, ref image.Ref) error {
	if failure, ok := errors.AsType[*os.PathError](err); ok && failure.Path == ref.Location {
		return failure.Err
	}
	return err
}

func (r *Resolver) findRemote(ctx context.Context, ref image.Ref, o *Opened) (err error) {
	if o.Remote, err = r.Client.Poll(ctx, ref.String(), r.Held); err == nil {
		o.origins = []trust.Origin{trust.RegistryOrigin(o.Remote.Name)}
	}
	return err
}

func (o *Opened) cameFrom(transport image.Transport, path string) error {
	origin, err := trust.PathOrigin(string(transport), path)
	o.origins = []trust.Origin{origin}
	return err
}

// openPodman goes by the names that the image has there, so that an ID or a short
// name does not get around a rule for the full one.
func openPodman(ctx context.Context, ref image.Ref, o *Opened) error {
	loc, name, err := podman.ParseRef(ref.Location)
	if err != nil {
		return err
	}
	if o.Image, err = podman.OpenImage(ctx, loc, name); err != nil {
		return err
	}
	root, err := podman.Root(loc)
	for _, text := range o.Names {
		if name, err := registry.ParseName(text); err == nil {
			o.origins = append(o.origins, trust.StorageOrigin(root, name))
		}
	}
	if len(o.origins) == 0 {
		o.origins = []trust.Origin{trust.StorageOrigin(root, nil)}
	}
	return err
}

// openOSTree opens ostree:REPO:REV. REV may have a remote and so a colon, and
// REPO may be empty.
func (r *Resolver) openOSTree(ctx context.Context, ref image.Ref, o *Opened) error {
	dir, rev, found := strings.Cut(ref.Location, ":")
	if !found || rev == "" {
		return errors.New("write it as ostree:REPO:REF")
	}
	source, err := OSTreeRepo(dir, r.Scratch)
	if err != nil {
		return err
	}
	if o.Image, err = bootc.Image(ctx, source, rev, r.Scratch.Dir); err != nil {
		return err
	}
	if branch, err := repo.ParseRef(rev); err == nil && !object.IsHex(rev) && image.CheckName(branch.Name) == nil {
		o.Names = []string{branch.Name}
	}
	if dir, err = filepath.EvalSymlinks(source.Dir()); err != nil {
		return err
	}
	return o.cameFrom(image.OSTree, dir+":"+rev)
}

// OSTreeRepo opens the repository that repo.Find finds, to work within the
// cores and the reserve of limits.
func OSTreeRepo(dir string, limits image.Scratch) (*repo.Repo, error) {
	dir, err := repo.Find(dir)
	if err != nil {
		return nil, err
	}
	r, err := repo.Open(dir)
	if err == nil {
		r.Jobs, r.Reserve = repo.Jobs(limits.Jobs), limits.Reserve
	}
	return r, err
}

// Given is an image from no place that a policy can name, so its default rule applies.
func Given(img *image.Image) *Opened { return &Opened{Image: img, origins: []trust.Origin{{}}} }

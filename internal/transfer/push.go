package transfer

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"
	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
)

// connections is how many blobs move at once.
const connections = 4

// Pushed describes an image or delta at its destination.
type Pushed struct {
	Destination string `json:"destination"`
	// Digest is the manifest's there.
	Digest digest.Digest `json:"digest"`
	// Uploaded counts the bytes of the blobs that a registry lacked.
	Uploaded int64 `json:"uploaded_bytes"`
}

// PushOptions say how an image is pushed.
type PushOptions struct {
	// PreserveDigests fails with image.ErrDigestWouldChange rather than recompress a layer.
	PreserveDigests bool
	Scratch         image.Scratch
}

// Push writes img to a registry, byte for byte if each layer's blob is either
// at hand or in that registry already. Otherwise it compresses those layers
// anew, and the digest changes.
func Push(ctx context.Context, client *registry.Client, img *image.Image, dest string, opts PushOptions) (Pushed, error) {
	repo, name, err := client.Destination(dest)
	if err != nil {
		return Pushed{}, err
	}
	present, err := findBlobs(ctx, repo, blobsOf(img), otherRepositories(img))
	if err != nil {
		return Pushed{}, err
	}
	out, err := img.WithBlobs(ctx, func(l image.Layer) bool { return !present[l.Digest] }, opts.Scratch)
	if err != nil {
		return Pushed{}, err
	}
	if opts.PreserveDigests && out.Digest() != img.Digest() {
		return Pushed{}, image.ErrDigestWouldChange
	}
	w := &Whole{Root: registry.NewManifest(out.Descriptor.MediaType, out.RawManifest), scratch: opts.Scratch}
	w.blobs = image.FirstOf{image.Blobs{out.ID(): out.RawConfig}, out.Source}
	w.parts = []part{{Manifest: w.Root, blobs: slices.DeleteFunc(blobsOf(out), func(d v1.Descriptor) bool { return present[d.Digest] })}}
	signatures, err := out.Attachments(ctx)
	if err != nil {
		return Pushed{}, err
	}
	w.sign(out.Descriptor, signatures)
	return w.put(ctx, repo, name)
}

// Push writes w to a registry, with every digest as it is.
func (w *Whole) Push(ctx context.Context, client *registry.Client, dest string) (Pushed, error) {
	repo, name, err := client.Destination(dest)
	if err != nil {
		return Pushed{}, err
	}
	// Within one repository, all that hangs on an image is in its place already.
	remote, ok := w.blobs.(*registry.Remote)
	if !ok || remote.Served() != repo.Name() || remote.Root.Digest != w.Root.Digest {
		if err := w.addHanging(ctx); err != nil {
			return Pushed{}, err
		}
	}
	return w.put(ctx, repo, name)
}

// put moves the tag last, so that whoever follows it finds the image whole,
// signed, and with its deltas.
func (w *Whole) put(ctx context.Context, repo *registry.Repository, name reference.Named) (Pushed, error) {
	result := Pushed{Destination: name.String(), Digest: w.Root.Digest}
	if err := checkPinned(name, w.Root.Digest); err != nil {
		return result, err
	}
	if tagged, ok := name.(reference.Tagged); ok && !image.IsIndex(w.Root.Raw) {
		there, _ := repo.Manifest(ctx, tagged.Tag()) // If this matters, writing the tag will say so.
		w.warnOfReplacing(ctx, name.String(), there.Raw)
	}
	var err error
	if result.Uploaded, err = w.putBlobs(ctx, repo); err != nil {
		return result, err
	}
	for _, p := range w.parts {
		if p.Digest == w.Root.Digest && len(w.signed)+len(w.attached) == 0 {
			continue // The tag stores it.
		}
		if err := repo.PutManifest(ctx, p.Digest.String(), p.Manifest); err != nil {
			return result, fmt.Errorf("manifest %s: %w", image.Short(p.Digest), err)
		}
	}
	if err := w.putAttached(ctx, repo); err != nil {
		return result, err
	}
	// The older images are not here, and a registry may collect what hangs on nothing.
	if w.hasUnrecordedChain() {
		recordChains(ctx, repo, repo.Remote(name, w.Root), w.Images)
	}
	return result, repo.PutManifest(ctx, registry.TagOrDigest(name), w.Root)
}

func (w *Whole) hasUnrecordedChain() bool {
	return slices.ContainsFunc(w.attached, func(p part) bool { return p.isDelta && !w.has(p.subject) }) &&
		!slices.ContainsFunc(w.attached, func(p part) bool { return p.ArtifactType == chainType })
}

// warnOfReplacing is called before one image takes a name from the manifest raw.
func (w *Whole) warnOfReplacing(ctx context.Context, name string, raw []byte) {
	if platforms := platformsOf(raw); len(platforms) > 1 && !image.IsIndex(w.Root.Raw) {
		progress.Warnf(ctx, "%s is an index for %s, and one image will replace it", name, joinPlatforms(platforms))
	}
}

func (w *Whole) putBlobs(ctx context.Context, repo *registry.Repository) (int64, error) {
	blobs := w.distinctBlobs()
	present, err := findBlobs(ctx, repo, blobs, w.repositories)
	if err != nil {
		return 0, err
	}
	blobs = slices.DeleteFunc(blobs, func(d v1.Descriptor) bool { return present[d.Digest] })
	if len(blobs) == 0 {
		return 0, nil
	}
	task := progress.Start(ctx, "push to "+repo.Name(), totalSize(blobs))
	defer task.Done()
	var uploaded atomic.Int64
	err = eachBlob(ctx, blobs, func(ctx context.Context, blob v1.Descriptor) (err error) {
		if blob.Size, err = w.sizeOf(ctx, blob); err == nil {
			err = repo.UploadFrom(ctx, w.blobs, blob, task)
		}
		if err == nil {
			uploaded.Add(blob.Size)
		}
		return w.tolerate(blob, err)
	})
	w.dropIncomplete(ctx)
	return uploaded.Load(), err
}

func (w *Whole) putAttached(ctx context.Context, repo *registry.Repository) error {
	for _, p := range w.attached {
		var err error
		switch {
		case p.tag != "":
			err = repo.PutManifest(ctx, p.tag, p.Manifest)
		case p.subject == "": // a part of a referrer that is an index
			err = repo.PutManifest(ctx, p.Digest.String(), p.Manifest)
		default:
			err = repo.Attach(ctx, p.Manifest)
		}
		if err != nil {
			return fmt.Errorf("attach %s: %w", image.Short(p.Digest), err)
		}
	}
	for _, s := range w.signed {
		if err := repo.PutSignaturesOf(ctx, s.subject, s.artifacts); err != nil {
			return fmt.Errorf("push signatures: %w", err)
		}
	}
	return nil
}

func checkPinned(name reference.Named, d digest.Digest) error {
	if pinned, ok := name.(reference.Digested); ok && pinned.Digest() != d {
		return fmt.Errorf("its digest there would be %s; push to that, or to a tag", d)
	}
	return nil
}

// blobsOf lists, once each, the blobs that img's manifest needs.
func blobsOf(img *image.Image) []v1.Descriptor {
	return distinct(slices.Concat(img.Manifest.Layers, []v1.Descriptor{img.Manifest.Config}, img.Loose))
}

func distinct(blobs []v1.Descriptor) []v1.Descriptor {
	seen := map[digest.Digest]bool{}
	return slices.DeleteFunc(blobs, func(d v1.Descriptor) bool {
		again := seen[d.Digest]
		seen[d.Digest] = true
		return again
	})
}

// otherRepositories lists the registry names under which img is known.
func otherRepositories(img *image.Image) []reference.Named {
	var names []reference.Named
	for _, text := range append([]string{img.Origin}, img.Names...) {
		name, err := registry.ParseName(text)
		if err == nil && registry.IsQualified(text) && !slices.ContainsFunc(names, func(n reference.Named) bool { return n.Name() == name.Name() }) {
			names = append(names, name)
		}
	}
	return names
}

// eachBlob calls fn for several blobs at once, and names the one that fails.
func eachBlob(ctx context.Context, blobs []v1.Descriptor, fn func(context.Context, v1.Descriptor) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(connections)
	for _, blob := range blobs {
		group.Go(func() error {
			if err := fn(ctx, blob); err != nil {
				return fmt.Errorf("blob %s: %w", image.Short(blob.Digest), err)
			}
			return nil
		})
	}
	return group.Wait()
}

// findBlobs tells which blobs repo has, or can link from other repositories.
func findBlobs(ctx context.Context, repo *registry.Repository, blobs []v1.Descriptor, others []reference.Named) (map[digest.Digest]bool, error) {
	var mu sync.Mutex
	present := map[digest.Digest]bool{}
	return present, eachBlob(ctx, blobs, func(ctx context.Context, blob v1.Descriptor) error {
		has, err := repo.Has(ctx, blob.Digest)
		if err != nil {
			return err
		}
		has = has || slices.ContainsFunc(others, func(from reference.Named) bool { return repo.Mount(ctx, blob.Digest, from) })
		mu.Lock()
		defer mu.Unlock()
		present[blob.Digest] = has
		return nil
	})
}

// sizeOf finds the size of a loose blob, whose descriptor has none.
func (w *Whole) sizeOf(ctx context.Context, blob v1.Descriptor) (int64, error) {
	if blob.Size != image.UnknownSize {
		return blob.Size, nil
	}
	if remote, ok := w.blobs.(*registry.Remote); ok {
		return remote.Size(ctx, blob)
	}
	r, size, err := image.OpenSized(ctx, w.blobs, blob, w.scratch)
	if err != nil {
		return 0, err
	}
	return size, r.Close()
}

package transfer

import (
	"context"
	"fmt"
	"slices"
	"sync"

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

// Push writes img to a registry, byte for byte if each layer's blob is either
// at hand or in that registry already. Otherwise it compresses those layers
// anew, and the digest changes. The tag moves last, so that whoever follows it
// finds the image whole and signed.
func Push(ctx context.Context, client *registry.Client, img *image.Image, dest string, scratch image.Scratch) (Pushed, error) {
	repo, name, err := client.Destination(dest)
	if err != nil {
		return Pushed{}, err
	}
	present, err := findBlobs(ctx, repo, blobsOf(img), otherRepositories(img))
	if err != nil {
		return Pushed{}, err
	}
	out, err := img.WithBlobs(ctx, func(l image.Layer) bool { return !present[l.Digest] }, scratch)
	if err != nil {
		return Pushed{}, err
	}
	result := Pushed{Destination: name.String(), Digest: out.Digest()}
	if err := checkPinned(name, out.Digest()); err != nil {
		return result, err
	}
	missing := slices.DeleteFunc(blobsOf(out), func(d v1.Descriptor) bool { return present[d.Digest] })
	for i := range missing {
		if missing[i].Size, err = sizeOf(ctx, out.Source, missing[i], scratch); err != nil {
			return result, err
		}
	}
	src := image.FirstOf{image.Blobs{out.ID(): out.RawConfig}, out.Source}
	if result.Uploaded, err = upload(ctx, repo, src, missing); err != nil {
		return result, err
	}
	manifest := registry.NewManifest(out.Descriptor.MediaType, out.RawManifest)
	if len(out.AttachmentList()) > 0 {
		if err := repo.PutManifest(ctx, out.Digest().String(), manifest); err != nil {
			return result, err
		}
		if err := repo.PutSignatures(ctx, out); err != nil {
			return result, fmt.Errorf("push signatures: %w", err)
		}
	}
	return result, repo.PutManifest(ctx, registry.TagOrDigest(name), manifest)
}

func checkPinned(name reference.Named, d digest.Digest) error {
	if pinned, ok := name.(reference.Digested); ok && pinned.Digest() != d {
		return fmt.Errorf("its digest there would be %s; push to that, or to a tag", d)
	}
	return nil
}

// blobsOf lists, once each, the blobs that img's manifest needs.
func blobsOf(img *image.Image) []v1.Descriptor {
	seen := map[digest.Digest]bool{}
	return slices.DeleteFunc(slices.Concat(img.Manifest.Layers, []v1.Descriptor{img.Manifest.Config}, img.Loose), func(d v1.Descriptor) bool {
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

// upload sends the blobs that repo lacks, and returns their size.
func upload(ctx context.Context, repo *registry.Repository, src image.BlobSource, blobs []v1.Descriptor) (int64, error) {
	if len(blobs) == 0 {
		return 0, nil
	}
	task := progress.Start(ctx, "push to "+repo.Name(), totalSize(blobs))
	defer task.Done()
	var mu sync.Mutex
	var uploaded int64
	err := eachBlob(ctx, blobs, func(ctx context.Context, blob v1.Descriptor) error {
		sent, err := repo.PutBlob(ctx, src, blob, task)
		mu.Lock()
		defer mu.Unlock()
		if sent {
			uploaded += blob.Size
		}
		return err
	})
	return uploaded, err
}

// sizeOf finds the size of a loose blob, whose descriptor has none.
func sizeOf(ctx context.Context, src image.Source, blob v1.Descriptor, scratch image.Scratch) (int64, error) {
	if blob.Size != image.UnknownSize {
		return blob.Size, nil
	}
	if remote, ok := src.BlobSource.(*registry.Remote); ok {
		return remote.Size(ctx, blob)
	}
	r, size, err := image.OpenSized(ctx, src, blob, scratch)
	if err != nil {
		return 0, err
	}
	return size, r.Close()
}

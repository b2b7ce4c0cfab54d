package delta

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// loosePrefix, before a digest, is the path by which the payload of a loose
// blob names a loose blob of the old image. The payloads of layers never do, so
// that the old tree is all that they need.
const loosePrefix = ".loose/"

// looseFiles are the old files and the old loose blobs.
type looseFiles struct {
	ctx   context.Context
	tree  codec.Files
	blobs *blobCache
}

func (l looseFiles) Open(path string) (codec.File, error) {
	name, ok := strings.CutPrefix(path, loosePrefix)
	if !ok || image.CheckDigest(digest.Digest(name)) != nil {
		return l.tree.Open(path)
	}
	blob, err := l.blobs.get(l.ctx, v1.Descriptor{Digest: digest.Digest(name), Size: image.UnknownSize})
	if errors.Is(err, image.ErrNoBlob) {
		return nil, errOldBlob(digest.Digest(name))
	} else if err != nil {
		return nil, fmt.Errorf("read the old image's loose blob: %w", err)
	}
	return codec.NewFile(blob, blob.Size(), io.NopCloser(nil)), nil
}

func errOldBlob(d digest.Digest) error {
	return fmt.Errorf("the old image's loose blob %s %w", image.Short(d), ErrNoOldImage)
}

func hasLoose(img *image.Image, d digest.Digest) bool {
	return img != nil && slices.ContainsFunc(img.Loose, func(l v1.Descriptor) bool { return l.Digest == d })
}

// looseNames returns the annotations that name a loose blob. They pair the old
// kernel with the new one as paths pair files.
func looseNames(img *image.Image, d digest.Digest) []string {
	return slices.DeleteFunc([]string{image.AnnotationKernel, image.AnnotationInitrd, image.AnnotationEROFS},
		func(key string) bool { return img.Manifest.Annotations[key] != string(d) })
}

// addLoose adds the loose blobs that the old image lacks.
func (b *builder) addLoose(ctx context.Context) error {
	oldBlobs, newBlobs := newBlobCache(b.old.Source, b.opts.Scratch), newBlobCache(b.target.Source, b.opts.Scratch)
	b.closers = append(b.closers, oldBlobs, newBlobs)
	var layers []codec.Layer
	for _, desc := range b.target.Loose {
		if hasLoose(b.old, desc.Digest) {
			continue
		}
		blob, err := newBlobs.get(ctx, desc)
		if err != nil {
			return fmt.Errorf("read the new image's %s: %w", looseNames(b.target, desc.Digest)[0], err)
		}
		layer := codec.Layer{DiffID: desc.Digest, Tar: blob}
		if blob.Size() > 0 {
			layer.Members = []codec.Member{{Names: looseNames(b.target, desc.Digest), Size: blob.Size()}}
		}
		layers = append(layers, layer)
	}
	if len(layers) == 0 {
		return nil
	}
	job, err := b.looseSources(ctx, oldBlobs)
	if err != nil {
		return err
	}
	payloads, err := b.encode(ctx, job, layers)
	if err != nil {
		return err
	}
	for i, l := range layers {
		entry := payloads[i]
		if size := l.Tar.Size(); entry.Size >= size && !b.format.Linked {
			entry = v1.Descriptor{MediaType: "application/octet-stream", Digest: l.DiffID, Size: size}
			b.made[l.DiffID] = tree.Section{In: l.Tar, Length: size}
		}
		b.entries = append(b.entries, roleLooseBlob.as(entry, l.DiffID))
	}
	return nil
}

// looseSources offers the old loose blobs or, failing those, the old tree.
func (b *builder) looseSources(ctx context.Context, oldBlobs *blobCache) (codec.EncodeJob, error) {
	job := codec.EncodeJob{Files: looseFiles{ctx: ctx, blobs: oldBlobs}}
	for _, desc := range b.old.Loose {
		blob, err := oldBlobs.get(ctx, desc)
		if errors.Is(err, image.ErrNoBlob) || err == nil && blob.Size() == 0 {
			continue
		} else if err != nil {
			return job, fmt.Errorf("read the old image's loose blob: %w", err)
		}
		job.Old = append(job.Old, codec.OldFile{Path: loosePrefix + string(desc.Digest), Names: looseNames(b.old, desc.Digest), Size: blob.Size()})
	}
	if len(job.Old) == 0 {
		return b.treeSources(ctx)
	}
	slices.SortFunc(job.Old, func(a, b codec.OldFile) int { return strings.Compare(a.Path, b.Path) })
	return job, nil
}

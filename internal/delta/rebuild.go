package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// ErrNoOldImage says that a delta needs its old image, or more of it than its files.
var ErrNoOldImage = errors.New("is not at hand")

// ErrDamagedInStore says that an old file is not what the store recorded.
var ErrDamagedInStore = errors.New("is damaged in the store")

// A rebuilder is the source of a delta's target.
type rebuilder struct {
	delta         *Delta
	base          Base
	old           *oldFiles
	scratch       image.Scratch
	layers, loose codec.Decoder
}

func (r *rebuilder) oldBlobs() image.BlobSource {
	if r.base.Image == nil {
		return image.Blobs{}
	}
	return r.base.Image.Source
}

// oldLayer finds a layer of the old image by diff_id.
func (r *rebuilder) oldLayer(diffID digest.Digest) (image.Layer, bool) {
	if r.base.Image != nil {
		if i := slices.Index(r.base.Image.Config.RootFS.DiffIDs, diffID); i >= 0 {
			return r.base.Image.Layers[i], true
		}
	}
	return image.Layer{}, false
}

// Blob has the loose blobs, and those layers that the delta or the old image
// holds exactly as the target describes them.
func (r *rebuilder) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	d := r.delta
	if entry, ok := d.loose.entries[desc.Digest]; ok {
		if entry.MediaType == d.Format.MediaType {
			return r.decodeLoose(ctx, desc.Digest)
		}
		return r.verbatim(ctx, entry)
	}
	if hasLoose(d.Image, desc.Digest) {
		if !hasLoose(r.base.Image, desc.Digest) {
			return nil, image.NoBlob(desc.Digest)
		}
		return r.oldBlobs().Blob(ctx, desc)
	}
	if entry, ok := d.exactEntry(desc.Digest); ok && entry.Digest == desc.Digest {
		return r.verbatim(ctx, entry)
	}
	for _, l := range d.Image.Layers {
		if l.Digest != desc.Digest {
			continue
		}
		if entry, ok := d.layers.entries[l.DiffID]; ok && entry.Digest == l.Digest {
			return r.verbatim(ctx, entry)
		}
		if old, ok := r.oldLayer(l.DiffID); ok && old.Digest == l.Digest {
			return r.oldBlobs().Blob(ctx, desc)
		}
	}
	return nil, image.NoBlob(desc.Digest)
}

func (r *rebuilder) verbatim(ctx context.Context, entry v1.Descriptor) (io.ReadCloser, error) {
	blob, err := r.delta.Content.Blob(ctx, entry)
	return blob, damagedDelta(err)
}

func (r *rebuilder) Tar(ctx context.Context, l image.Layer) (io.ReadCloser, error) {
	entry, ok := r.delta.layers.entries[l.DiffID]
	if !ok {
		if old, ok := r.oldLayer(l.DiffID); ok {
			return r.base.Image.Source.UnverifiedTar(ctx, old)
		}
		return nil, fmt.Errorf("the delta reuses it from %s, which %w", r.delta.NeededImage(), ErrNoOldImage)
	}
	if entry.MediaType == r.delta.Format.MediaType {
		stream, err := r.layers.Tar(ctx, l.DiffID)
		if err != nil {
			return nil, r.explain(ctx, r.layers, l.DiffID, err)
		}
		return stream, nil
	}
	blob, err := r.verbatim(ctx, entry)
	if err != nil {
		return nil, err
	}
	plain, _, err := compression.NewReader(image.VerifyBlob(blob, entry))
	if err != nil {
		return nil, errors.Join(err, blob.Close())
	}
	return image.ReadCloser(plain, plain, blob), nil
}

// decodeLoose verifies what it rebuilds, since only here can a mismatch be explained.
func (r *rebuilder) decodeLoose(ctx context.Context, id digest.Digest) (io.ReadCloser, error) {
	explain := func(err error) error { return r.explain(ctx, r.loose, id, err) }
	stream, err := r.loose.Tar(ctx, id)
	if err != nil {
		return nil, explain(err)
	}
	return image.ReadCloser(image.Explained(image.VerifyTar(stream, image.Layer{DiffID: id}), explain), stream), nil
}

func (r *rebuilder) explainLayer(ctx context.Context, l image.Layer, err error) error {
	if !slices.Contains(r.delta.layers.diffs, l.DiffID) {
		return err
	}
	return r.explain(ctx, r.layers, l.DiffID, err)
}

// explain looks for the cause of a failure to rebuild id.
func (r *rebuilder) explain(ctx context.Context, decoder codec.Decoder, id digest.Digest, err error) error {
	if ctx.Err() != nil {
		return err
	}
	if damage := r.old.findDamage(ctx); damage != nil {
		return damage
	}
	if _, wrong := errors.AsType[*image.MismatchError](err); wrong {
		var blame error
		if blamer, ok := decoder.(codec.Blamer); ok {
			blame = blamer.Blame(ctx, id)
		}
		err = cmp.Or(blame, fmt.Errorf("%w: the delta or an old file is damaged", err))
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return fmt.Errorf("%w; %w of %s", err, ErrOldFiles, r.delta.NeededImage())
}

// largeFile is the size above which the pool writes a file before it knows
// whether it has it. Smaller ones need no hint.
const largeFile = 1 << 20

// LayerFile offers the pool its own copy of the
// old file at the same path, so that an unchanged file is not written again.
func (r *rebuilder) LayerFile(_ image.Layer, path string) (*os.File, error) {
	if t, ok := r.old.base.(treeFiles); ok {
		if n := t.tree.Lookup(path); n != nil && n.Size() > largeFile {
			if object, ok := n.Body.(tree.Object); ok {
				return disk.Open(object.Path())
			}
		}
	}
	return nil, fs.ErrNotExist
}

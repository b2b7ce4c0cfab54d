package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/image"
)

// Why a delta cannot be applied.
var (
	ErrOtherImage = errors.New("is another")
	ErrOldFiles   = errors.New("the delta needs the files")
	ErrDamaged    = errors.New("the delta is damaged")
)

// Apply returns the target image, with its original manifest, over a source
// that rebuilds each layer as it is read. Nothing is rebuilt before that, and
// only what is asked for is fetched. Close the result before the delta and the
// base. It can be the base of a further delta.
func (d *Delta) Apply(ctx context.Context, base Base, scratch image.Scratch) (*image.Image, error) {
	if base.Image != nil && d.SourceID != "" && base.Image.ID() != d.SourceID {
		return nil, fmt.Errorf("the delta applies to %s, and %s %w: its ID is %s", d.NeededImage(), base.Image, ErrOtherImage, image.Short(base.Image.ID()))
	}
	r := &rebuilder{delta: d, base: base, old: &oldFiles{}, scratch: scratch}
	img, err := image.New(d.Image.RawManifest, d.Image.RawConfig, image.Source{BlobSource: r, Tar: r.Tar, Parse: r.Parse, Explain: r.explainLayer, File: r.LayerFile})
	if err != nil {
		return nil, err
	}
	img.AttachFrom(d.Image)
	if !d.HasDiffs() {
		return img, nil
	}
	if least := d.Demand().Memory; least > 0 {
		if err := scratch.Memory.Check(least); err != nil {
			return nil, err
		}
	}
	if r.old.base, err = base.files(ctx, scratch); err != nil {
		return nil, err
	}
	payloads, oldBlobs := newBlobCache(d.Content, scratch), newBlobCache(r.oldBlobs(), scratch)
	img.OnClose(payloads)
	img.OnClose(oldBlobs)
	start := func(c carried, files codec.Files) (decoder codec.Decoder, err error) {
		if len(c.diffs) == 0 {
			return nil, nil
		}
		decoder, err = d.Format.Codec.NewDecoder(ctx, codec.DecodeJob{
			Files: files, DiffIDs: c.diffs, Jobs: scratch.Workers(), TempDir: cmp.Or(scratch.Dir, "."), Reserve: scratch.Reserve, Memory: scratch.Memory,
			Payloads: func(ctx context.Context, id digest.Digest) (*io.SectionReader, error) {
				if !slices.Contains(c.diffs, id) {
					return nil, fmt.Errorf("the delta is damaged: it has no payload for %s", image.Short(id))
				}
				payload, err := payloads.get(ctx, c.entries[id])
				return payload, damagedDelta(err)
			},
		})
		if err == nil {
			img.OnClose(decoder)
		}
		return decoder, err
	}
	if r.layers, err = start(d.layers, r.old); err == nil {
		r.loose, err = start(d.loose, looseFiles{ctx, r.old, oldBlobs})
	}
	if err != nil {
		return nil, errors.Join(err, img.Close())
	}
	return img, nil
}

// NeededImage names the image that the delta applies to, for messages.
func (m *Manifest) NeededImage() string {
	if m.SourceID == "" {
		return "an image that it does not name"
	}
	return fmt.Sprintf("the image with ID %s (digest %s)", image.Short(m.SourceID), cmp.Or(image.Short(m.Source), "unknown"))
}

// damagedDelta rewords a failure to read one of a delta's blobs. A missing one
// must not look like a blob that the image's source merely does not have.
func damagedDelta(err error) error {
	if _, wrong := errors.AsType[*image.MismatchError](err); wrong || errors.Is(err, image.ErrNoBlob) {
		return fmt.Errorf("%w: %s; get it again", ErrDamaged, err.Error())
	}
	return err
}

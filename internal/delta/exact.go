package delta

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/format/layerparse"
	"github.com/sheaf/sheaf/internal/image"
)

// ErrNotExact says that an image has neither the blob nor the parse of a layer.
var ErrNotExact = errors.New("neither its compressed form nor a parse is at hand")

// addParses adds what it takes to restore the blobs that the old image lacks.
func (b *builder) addParses(ctx context.Context) error {
	layers := slices.DeleteFunc(b.target.DistinctBlobs(), func(l image.Layer) bool {
		return !l.IsCompressed() ||
			slices.ContainsFunc(b.old.Layers, func(old image.Layer) bool { return old.Digest == l.Digest }) ||
			slices.ContainsFunc(b.entries, func(entry v1.Descriptor) bool { return entry.Digest == l.Digest })
	})
	parses, err := b.target.MakeParses(ctx, layers, b.opts.Scratch)
	if errors.Is(err, image.ErrNoBlob) {
		err = fmt.Errorf("%w: %w", err, ErrNotExact)
	}
	if err != nil {
		return fmt.Errorf("parse new image %s: %w", b.target, err)
	}
	for _, l := range layers {
		entry := l.Descriptor
		if parse, ok := parses[l.Digest]; ok {
			entry, b.made[parse.Digest] = parse.Descriptor, parse.Body
		}
		b.entries = append(b.entries, roleParse.as(entry, l.Digest))
	}
	return nil
}

// IsExact reports whether the delta was made to give back the target's own blobs.
func (m *Manifest) IsExact() bool { return len(m.entries(roleParse)) > 0 }

// exactEntry returns the parse or the copy of a blob that the delta embeds.
func (m *Manifest) exactEntry(blob digest.Digest) (v1.Descriptor, bool) {
	for _, entry := range m.entries(roleParse) {
		if entry.Annotations[annotationTo] == string(blob) {
			return entry, true
		}
	}
	return v1.Descriptor{}, false
}

// Parse opens a parse that the delta embeds, or that the old image has.
func (r *rebuilder) Parse(ctx context.Context, l image.Layer) (io.ReadCloser, error) {
	if entry, ok := r.delta.exactEntry(l.Digest); ok && entry.MediaType == layerparse.MediaType {
		parse, closer, err := image.OpenRandom(ctx, r.delta.Content, entry, r.scratch)
		if err != nil {
			return nil, damagedDelta(err)
		}
		return image.ReadCloser(parse, closer), nil
	}
	if old := r.base.Image; old != nil && old.Source.Parse != nil {
		return old.Source.Parse(ctx, l)
	}
	return nil, image.NoBlob(l.Digest)
}

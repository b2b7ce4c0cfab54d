package delta

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
)

// A Delta is a delta whose metadata has been read and checked: the embedded
// manifest against the target, the config against that manifest, and that every
// layer is either carried or reused. The payloads are read when it is applied.
type Delta struct {
	*Manifest
	// Content has the delta's blobs.
	Content image.BlobSource
	// Image is the target, with the embedded signatures as its attachments. Its
	// layers cannot be read: see Apply.
	Image *image.Image

	layers  carried // by diff_id
	loose   carried // by digest
	closers []io.Closer
}

// carried is the entries for one run of the codec, and what each one rebuilds.
type carried struct {
	entries map[digest.Digest]v1.Descriptor
	diffs   []digest.Digest // those that are payloads, in order
}

func (c *carried) add(id digest.Digest, entry v1.Descriptor, format Format) {
	if _, ok := c.entries[id]; ok {
		return
	}
	if c.entries == nil {
		c.entries = map[digest.Digest]v1.Descriptor{}
	}
	if c.entries[id] = entry; entry.MediaType == format.MediaType {
		c.diffs = append(c.diffs, id)
	}
}

// Load reads the delta whose manifest desc describes, from any source of blobs.
func Load(ctx context.Context, src image.BlobSource, desc v1.Descriptor) (*Delta, error) {
	raw, err := image.ReadBlob(ctx, src, desc, image.MaxManifestSize)
	if err != nil {
		return nil, fmt.Errorf("read manifest: %w", err)
	}
	m, err := ParseManifest(raw)
	if err != nil {
		return nil, err
	}
	return m.Load(ctx, src)
}

// Load reads the rest of the delta's metadata.
func (m *Manifest) Load(ctx context.Context, src image.BlobSource) (*Delta, error) {
	d := &Delta{Manifest: m, Content: src}
	rawManifest, err := d.embedded(ctx, roleManifest, image.MaxManifestSize)
	if err != nil {
		return nil, err
	}
	if got := digest.FromBytes(rawManifest); got != m.Target {
		return nil, fmt.Errorf("it embeds the manifest %s, not that of its target %s", image.Short(got), image.Short(m.Target))
	}
	rawConfig, err := d.embedded(ctx, roleConfig, image.MaxConfigSize)
	if err != nil {
		return nil, err
	}
	if d.Image, err = image.New(rawManifest, rawConfig, image.Source{BlobSource: image.Blobs{}}); err != nil {
		return nil, fmt.Errorf("its target: %w", err)
	}
	if err := d.readAttachments(ctx); err != nil {
		return nil, err
	}
	return d, d.matchEntries()
}

func (d *Delta) embedded(ctx context.Context, r role, limit int64) ([]byte, error) {
	entries := d.entries(r)
	if len(entries) != 1 {
		return nil, fmt.Errorf("it has %d entries of the role %s, not one", len(entries), r)
	}
	raw, err := image.ReadBlob(ctx, d.Content, entries[0], limit)
	if err != nil {
		return nil, fmt.Errorf("read its %s: %w", r, err)
	}
	return raw, nil
}

// matchEntries finds the entry for each layer and loose blob of the target.
func (d *Delta) matchEntries() error {
	byTarget := func(r role) map[digest.Digest]v1.Descriptor {
		found := map[digest.Digest]v1.Descriptor{}
		for _, entry := range d.entries(r) {
			found[digest.Digest(entry.Annotations[annotationTo])] = entry
		}
		return found
	}
	layers, loose := byTarget(roleLayer), byTarget(roleLooseBlob)
	for _, l := range d.Image.Layers {
		if entry, ok := layers[l.Digest]; ok {
			d.layers.add(l.DiffID, entry, d.Format)
		}
	}
	for _, l := range d.Image.Layers {
		if !d.Carries(l) && !slices.Contains(d.Reused, l.DiffID) {
			return fmt.Errorf("it neither carries nor reuses layer %s of its target", l)
		}
	}
	for _, blob := range d.Image.Loose {
		if entry, ok := loose[blob.Digest]; ok {
			d.loose.add(blob.Digest, entry, d.Format)
		}
	}
	return nil
}

// Carries reports whether the delta has a layer, whole or as a diff.
func (d *Delta) Carries(l image.Layer) bool {
	_, ok := d.layers.entries[l.DiffID]
	return ok
}

// HasDiffs reports whether anything that the delta carries may draw on old files.
func (d *Delta) HasDiffs() bool { return len(d.layers.diffs)+len(d.loose.diffs) > 0 }

// OnClose makes Close close c too.
func (d *Delta) OnClose(c io.Closer) { d.closers = append(d.closers, c) }

// Close releases the files and connections behind the delta.
func (d *Delta) Close() error {
	err := closeAll(d.closers)
	d.closers = nil
	return err
}

func closeAll(closers []io.Closer) (err error) {
	for _, c := range slices.Backward(closers) {
		err = errors.Join(err, c.Close())
	}
	return err
}

// Platform is the target's, and so the one to choose an old image by.
func (d *Delta) Platform() image.Platform { return image.PlatformOf(d.Image.Config.Platform) }

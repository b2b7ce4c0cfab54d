package delta

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// Open reads the delta in an archive or layout. Close it after use.
func Open(ctx context.Context, ref image.Ref, scratch image.Scratch) (*Delta, error) {
	layout, err := image.OpenLayout(ctx, ref.Location, scratch)
	if err != nil {
		return nil, err
	}
	d, err := choose(ctx, layout, ref.Name)
	if err != nil {
		return nil, errors.Join(err, layout.Close())
	}
	d.OnClose(layout)
	d.Image.Transport = layout.Transport(ref.Transport)
	return d, nil
}

// choose finds the one delta among the entries of a layout, which may hold
// images and other deltas too.
func choose(ctx context.Context, layout *image.Layout, name string) (*Delta, error) {
	entries, err := entriesNamed(layout, name)
	if err != nil {
		return nil, err
	}
	var found []*Manifest
	var names []string
	for _, entry := range entries {
		var raw []byte
		if raw, err = image.ReadBlob(ctx, layout, entry, image.MaxManifestSize); err != nil {
			return nil, fmt.Errorf("read manifest: %w", err)
		}
		var m *Manifest
		if m, err = ParseManifest(raw); err != nil {
			continue
		}
		if !slices.ContainsFunc(found, func(f *Manifest) bool { return f.Descriptor.Digest == entry.Digest }) {
			found, names = append(found, m), append(names, nameOf(entry))
		}
	}
	switch len(found) {
	case 0:
		return nil, err
	case 1:
		return found[0].Load(ctx, layout)
	}
	return nil, fmt.Errorf("it holds several deltas; choose one as oci:PATH:NAME: %.1000s", strings.Join(names, ", "))
}

// ErrNoName says that nothing in a layout or archive has the name that was asked for.
var ErrNoName = errors.New("it holds nothing named")

// entriesNamed returns at least one entry: those with a name, or all.
func entriesNamed(layout *image.Layout, name string) ([]v1.Descriptor, error) {
	if entry, ok := layout.Numbered(name); ok {
		return []v1.Descriptor{entry}, nil
	}
	entries := slices.DeleteFunc(slices.Clone(layout.Index.Manifests), func(e v1.Descriptor) bool {
		return name != "" && nameOf(e) != name && "@"+string(e.Digest) != name
	})
	switch {
	case len(entries) > 0:
		return entries, nil
	case name != "":
		return nil, fmt.Errorf("%w %q", ErrNoName, name)
	}
	return nil, errors.New("its index is empty")
}

func nameOf(entry v1.Descriptor) string {
	if name := entry.Annotations[v1.AnnotationRefName]; name != "" {
		return name
	}
	return "@" + string(entry.Digest)
}

// Write writes the delta to an archive or layout, whole or not at all.
func (d *Delta) Write(ctx context.Context, dest image.Ref) error {
	if err := CheckDestination(dest); err != nil {
		return err
	}
	sink, err := image.NewSink(ctx, dest)
	if err != nil {
		return err
	}
	defer sink.Close()
	for _, desc := range d.Blobs() {
		if err := d.put(ctx, sink, desc); err != nil {
			return err
		}
	}
	if err := image.PutBytes(sink, d.Descriptor, d.Raw); err != nil {
		return err
	}
	return sink.Commit(image.IndexEntry(d.Descriptor, dest.Name, nil))
}

// CheckDestination refuses a reference that Write would, before the work is done.
func CheckDestination(dest image.Ref) error {
	switch dest.Transport {
	case image.NoTransport, image.OCIArchive, image.OCILayout:
		if dest.Name != "" {
			return image.CheckName(dest.Name)
		}
		return nil
	}
	return fmt.Errorf("cannot write a delta to %s: give a path, oci-archive:PATH or oci:PATH", dest)
}

func (d *Delta) put(ctx context.Context, sink image.Sink, desc v1.Descriptor) error {
	r, err := d.Content.Blob(ctx, desc)
	if err != nil {
		return err
	}
	defer r.Close()
	return sink.PutBlob(desc, progress.Reader(ctx, nil, r))
}

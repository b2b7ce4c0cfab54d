package transfer

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// annotationReferrers lists, on an entry of index.json, the descriptors of what
// hangs on it besides signatures. As with image.AnnotationAttachments, they are
// not entries of their own so that skopeo and podman still see one image.
const annotationReferrers = "io.sheaf.referrers"

// OpenWhole is ReadWhole for a layout or an archive.
func OpenWhole(ctx context.Context, ref image.Ref, platform image.Platform, scratch image.Scratch) (*Whole, error) {
	layout, err := image.OpenLayout(ctx, ref.Location, scratch)
	if err != nil {
		return nil, err
	}
	w := &Whole{blobs: layout, scratch: scratch, closer: layout}
	if err := w.readLayout(ctx, layout, ref.Name, platform); err != nil {
		return nil, errors.Join(err, layout.Close())
	}
	return w, nil
}

func (w *Whole) readLayout(ctx context.Context, layout *image.Layout, name string, platform image.Platform) error {
	source, err := newLayoutCatalog(ctx, layout, name)
	if err != nil {
		return err
	}
	w.source = source
	root, found, err := source.root(ctx)
	if err != nil {
		return err
	}
	if found && platform == (image.Platform{}) {
		w.Root = root
		// docker saves the index of an image even if it has only one of the platforms.
		if err = w.addRoot(ctx); err != nil && !errors.Is(err, errNoChild) {
			return err
		}
		if err != nil {
			w.Flattened, platform = true, source.onlyPlatform(root)
		}
	}
	if len(w.Images) == 0 || w.Flattened {
		img, err := image.Select(ctx, layout, source.entries, "", platform)
		if err != nil {
			return err
		}
		w.addImage(img, source.signaturesFor(img))
		source.entries = slices.DeleteFunc(source.entries, func(e v1.Descriptor) bool { return e.Digest != topOf(img) })
	} else {
		source.sign(w)
	}
	if len(source.entries) > 0 {
		w.Name = image.EntryName(source.entries[0])
	}
	return nil
}

// NameAt returns the name that w gets in a layout or archive: dest's, or else its own.
func (w *Whole) NameAt(dest image.Ref) string {
	if dest.Name == "" && image.CheckName(w.Name) == nil {
		return w.Name
	}
	return dest.Name
}

// Write writes w to an OCI layout or archive, whole or not at all.
func (w *Whole) Write(ctx context.Context, dest image.Ref) error {
	name := w.NameAt(dest)
	if err := image.CheckName(cmp.Or(name, "unnamed")); err != nil {
		return err
	}
	if dest.Transport == image.OCILayout && name != "" {
		w.warnOfReplacing(ctx, dest.Location+":"+name, namedManifest(ctx, dest.Location, name))
	}
	if err := w.addHanging(ctx); err != nil {
		return err
	}
	sink, err := image.NewSink(ctx, dest)
	if err != nil {
		return err
	}
	defer sink.Close()
	if err := w.writeBlobs(ctx, sink, dest); err != nil {
		return err
	}
	for _, p := range slices.Concat(w.parts, w.attached) {
		if err := image.PutBytes(sink, p.Descriptor, p.Raw); err != nil {
			return err
		}
	}
	var signatures []v1.Descriptor
	for _, a := range w.allSignatures() {
		if err := image.PutArtifact(sink, a); err != nil {
			return err
		}
		signatures = append(signatures, a.Descriptor)
	}
	root := w.Root.Descriptor
	if root.Annotations, err = w.referrersAnnotation(); err != nil {
		return err
	}
	return sink.Commit(image.IndexEntry(root, name, signatures))
}

// namedManifest returns what a layout has under a name, if anything.
func namedManifest(ctx context.Context, dir, name string) []byte {
	layout, err := image.OpenLayout(ctx, dir, image.Scratch{})
	if err != nil {
		return nil
	}
	defer layout.Close()
	for _, entry := range layout.Index.Manifests {
		if entry.Annotations[v1.AnnotationRefName] == name {
			raw, _ := image.ReadBlob(ctx, layout, entry, image.MaxManifestSize)
			return raw
		}
	}
	return nil
}

func (w *Whole) writeBlobs(ctx context.Context, sink image.Sink, dest image.Ref) error {
	blobs := slices.DeleteFunc(w.distinctBlobs(), sink.HasBlob)
	if err := image.CheckRoom(dest, totalSize(blobs), w.scratch); err != nil {
		return err
	}
	task := progress.Start(ctx, "write "+cmp.Or(w.Name, image.Short(w.Root.Digest)), totalSize(blobs))
	defer task.Done()
	for _, blob := range blobs {
		if err := w.tolerate(blob, image.PutFrom(ctx, sink, w.blobs, blob, task, w.scratch)); err != nil {
			return fmt.Errorf("blob %s: %w", image.Short(blob.Digest), err)
		}
	}
	w.dropIncomplete(ctx)
	return nil
}

func (w *Whole) referrersAnnotation() (map[string]string, error) {
	var list []v1.Descriptor
	for _, p := range w.attached {
		entry := p.Descriptor
		if p.tag != "" {
			entry.Annotations = map[string]string{v1.AnnotationRefName: p.tag}
		}
		list = append(list, entry)
	}
	if list == nil {
		return nil, nil
	}
	raw, err := json.Marshal(list)
	return map[string]string{annotationReferrers: string(raw)}, err
}

// withoutListing returns an entry of index.json as an entry for another index.
func withoutListing(entry v1.Descriptor) v1.Descriptor {
	entry = image.IndexEntry(entry, "", nil)
	maps.DeleteFunc(entry.Annotations, func(key, _ string) bool { return key == annotationReferrers })
	return entry
}

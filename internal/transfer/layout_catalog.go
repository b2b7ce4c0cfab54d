package transfer

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/progress"
)

// A layoutCatalog is a layout or archive as a catalog. It reads the lists that
// sheaf puts on an entry, and the entries of their own that oras, skopeo and
// cosign make for referrers and signatures.
type layoutCatalog struct {
	*image.Layout
	// entries are the images and indexes that the name stands for.
	entries    []v1.Descriptor
	referrers  []registry.Referrer
	tagged     map[string]registry.Manifest
	signatures []image.Artifact
}

func newLayoutCatalog(ctx context.Context, layout *image.Layout, name string) (*layoutCatalog, error) {
	named, err := layout.Named(name)
	if err != nil {
		return nil, err
	}
	c := &layoutCatalog{Layout: layout, entries: slices.Clone(named), tagged: map[string]registry.Manifest{}}
	others := slices.Clone(layout.Index.Manifests)
	var signatures []v1.Descriptor
	for _, entry := range named {
		var listed []v1.Descriptor
		if text := entry.Annotations[annotationReferrers]; text != "" && json.Unmarshal([]byte(text), &listed) != nil {
			return nil, fmt.Errorf("annotation %s is not a list of descriptors", annotationReferrers)
		}
		attachments, err := image.AttachmentsOf(entry)
		if err != nil {
			return nil, err
		}
		others, signatures = append(others, listed...), append(signatures, attachments...)
	}
	for i, entry := range others {
		m, err := c.Manifest(ctx, entry.Digest)
		if err != nil {
			if i >= len(layout.Index.Manifests) {
				progress.Warnf(ctx, "leaving out a referrer: %v", err)
			}
			continue // If it is the image itself, reading that will say so.
		}
		tag := image.EntryName(entry)
		tag = tag[strings.LastIndexByte(tag, ':')+1:]
		switch parsed, _ := registry.ParseReferrer(m.Raw); {
		case parsed.Subject != nil:
			c.referrers = append(c.referrers, registry.Referrer{Manifest: m, Parsed: parsed})
		case registry.IsDerivedTag(tag) && strings.Contains(tag, ".") && !strings.HasSuffix(tag, ".sig"):
			c.tagged[tag] = m
		case signature.In(parsed):
			signatures = append(signatures, m.Descriptor)
		default:
			continue
		}
		// Alone, it is what the user means, and reading it will say what it is.
		if len(c.entries) > 1 {
			c.entries = slices.DeleteFunc(c.entries, func(e v1.Descriptor) bool { return e.Digest == entry.Digest })
		}
	}
	for _, desc := range distinct(signatures) {
		a, err := image.LoadArtifact(ctx, layout, desc)
		if err != nil {
			progress.Warnf(ctx, "leaving out a signature: %v", err)
			continue
		}
		c.signatures = append(c.signatures, a)
	}
	return c, nil
}

// root returns the manifest or index that the entries stand for, if that is one.
// Some tools make index.json itself the index of an image's platforms.
func (c *layoutCatalog) root(ctx context.Context) (_ registry.Manifest, found bool, _ error) {
	entries := distinct(slices.Clone(c.entries))
	if len(entries) == 1 {
		m, err := c.Manifest(ctx, entries[0].Digest)
		return m, true, err
	}
	for i, entry := range entries {
		if image.EntryName(entry) != image.EntryName(c.entries[0]) {
			return registry.Manifest{}, false, nil
		}
		entries[i] = withoutListing(entry)
	}
	raw := image.MarshalIndex(entries)
	return registry.NewManifest("", raw), len(entries) > 1 && len(platformsOf(raw)) == len(entries), nil
}

// onlyPlatform returns the platform of an index's one image that is in the layout,
// or zero if there are more.
func (c *layoutCatalog) onlyPlatform(root registry.Manifest) image.Platform {
	index, _ := image.ParseIndex(root.Raw)
	present := platformsOf(image.MarshalIndex(slices.DeleteFunc(index.Manifests, func(entry v1.Descriptor) bool {
		_, err := c.Body(entry.Digest)
		return err != nil
	})))
	if len(present) != 1 {
		return image.Platform{}
	}
	return present[0]
}

// topOf returns the digest of the entry through which img was chosen.
func topOf(img *image.Image) digest.Digest {
	if len(img.Parents) > 0 {
		return img.Parents[0].Descriptor.Digest
	}
	return img.Digest()
}

// signaturesFor returns the signatures of an image that leaves its index behind,
// and those indexes above it that are signed, with their signatures.
func (c *layoutCatalog) signaturesFor(img *image.Image) []image.Artifact {
	above := slices.Clone(img.Parents)
	for _, a := range c.signatures {
		if image.IsIndex(a.Raw) && strings.Contains(string(a.Raw), img.Digest().String()) {
			above = append(above, a)
		}
	}
	own, inherited := c.signing(img.Digest()), []image.Artifact{}
	for _, index := range above {
		inherited = append(inherited, c.signing(index.Descriptor.Digest)...)
	}
	if len(inherited) == 0 {
		return own
	}
	return slices.Concat(own, above, inherited)
}

func (c *layoutCatalog) signing(subject digest.Digest) []image.Artifact {
	return slices.DeleteFunc(slices.Clone(c.signatures), func(a image.Artifact) bool { return signature.Subject(a) != subject })
}

// sign gives w the signatures of an index that is not in the layout, if its root
// is an image that was once taken from one.
func (c *layoutCatalog) sign(w *Whole) {
	if !image.IsIndex(w.Root.Raw) {
		w.sign(w.Root.Descriptor, c.signaturesFor(w.Images[0]))
	}
}

func (c *layoutCatalog) Manifest(ctx context.Context, d digest.Digest) (registry.Manifest, error) {
	raw, err := image.ReadBlob(ctx, c.Layout, v1.Descriptor{Digest: d, Size: image.UnknownSize}, image.MaxManifestSize)
	return registry.NewManifest("", raw), err
}

func (c *layoutCatalog) HasManifest(_ context.Context, d digest.Digest) (bool, error) {
	return slices.ContainsFunc(c.Index.Manifests, func(e v1.Descriptor) bool { return e.Digest == d }), nil
}

func (c *layoutCatalog) SignaturesOf(_ context.Context, subject digest.Digest) ([]image.Artifact, error) {
	return c.signing(subject), nil
}

func (c *layoutCatalog) AttachedAnywhere(_ context.Context, subject digest.Digest, _ func(v1.Descriptor) bool) ([]registry.Referrer, error) {
	return slices.DeleteFunc(slices.Clone(c.referrers), func(r registry.Referrer) bool { return r.Parsed.Subject.Digest != subject }), nil
}

func (c *layoutCatalog) Accessories(ctx context.Context, subject digest.Digest) ([]registry.Referrer, map[string]registry.Manifest, error) {
	tagged := map[string]registry.Manifest{}
	for _, tag := range registry.AccessoryTags(subject) {
		if m, ok := c.tagged[tag]; ok {
			tagged[tag] = m
		}
	}
	referrers, err := c.AttachedAnywhere(ctx, subject, nil)
	return referrers, tagged, err
}

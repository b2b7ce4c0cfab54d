package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/progress"
)

// Limits on following indexes.
const (
	maxIndexDepth = 8
	maxChoices    = 10_000
)

// annotationFullName is where docker and containerd put a whole name, when
// ref.name has only the tag.
const annotationFullName = "io.containerd.image.name"

// ErrNoPlatform says that there are images, but none for the wanted platform.
var ErrNoPlatform = errors.New("it has no image")

// ErrNoName says that no image of a layout or archive has the name that was asked for.
var ErrNoName = errors.New("it has no image named")

// choice is a manifest that may be the wanted image.
type choice struct {
	desc     v1.Descriptor
	top      v1.Descriptor // the entry that it was reached from
	parents  []Artifact
	platform Platform
	image    *Image // if it had to be loaded
}

// Select chooses one image among entries and the indexes nested in them, by
// name if that is not empty, and by platform. It passes over signatures and
// attestations. If the choice is ambiguous, the error lists the candidates.
func Select(ctx context.Context, src BlobSource, entries []v1.Descriptor, name string, platform Platform) (*Image, error) {
	named, err := filterByName(entries, name)
	if err != nil {
		return nil, err
	}
	s := selector{src: src}
	for _, entry := range named {
		if err := s.collect(ctx, choice{desc: entry, top: entry}); err != nil {
			return nil, err
		}
	}
	chosen, err := s.choose(ctx, platform)
	if err != nil {
		return nil, err
	}
	img := chosen.image
	if img == nil {
		if img, err = Load(ctx, src, chosen.desc); err != nil {
			return nil, err
		}
	}
	img.Parents = chosen.parents
	for _, entry := range named {
		if n := EntryName(entry); entry.Digest == chosen.top.Digest && n != "" && !slices.Contains(img.Names, n) {
			img.Names = append(img.Names, n)
		}
	}
	found, err := attachmentsIn(ctx, src, entries, chosen)
	img.Attach(found...)
	return img, err
}

// EntryName returns the name that an entry of index.json has, or "".
func EntryName(entry v1.Descriptor) string {
	return cmp.Or(entry.Annotations[annotationFullName], entry.Annotations[v1.AnnotationRefName])
}

func filterByName(entries []v1.Descriptor, name string) ([]v1.Descriptor, error) {
	if name == "" {
		return entries, nil
	}
	for _, variant := range NameVariants(name) {
		found := slices.DeleteFunc(slices.Clone(entries), func(e v1.Descriptor) bool {
			return e.Annotations[v1.AnnotationRefName] != variant && EntryName(e) != variant && strings.TrimPrefix(variant, "@") != string(e.Digest)
		})
		if len(found) > 0 {
			return found, nil
		}
	}
	var names []string
	for _, entry := range entries {
		names = append(names, cmp.Or(EntryName(entry), "@"+string(entry.Digest)))
	}
	return nil, fmt.Errorf("%w %q; it has: %s", ErrNoName, name, listChoices(names))
}

type selector struct {
	src     BlobSource
	choices []choice
	visited int
	skipped error // why the first entry that is no usable image was passed over
}

func (s *selector) collect(ctx context.Context, c choice) error {
	if s.visited++; s.visited > maxChoices {
		return fmt.Errorf("its indexes exceed the limit of %d manifests", maxChoices)
	}
	if isAccessory(c.desc) {
		s.skipped = cmp.Or[error](s.skipped, &NotImageError{"signature or attestation"})
		return nil
	}
	isManifest := c.desc.MediaType == v1.MediaTypeImageManifest || c.desc.MediaType == MediaTypeDockerManifest
	if isManifest && c.desc.Platform != nil { // known without fetching it
		c.platform = PlatformOf(*c.desc.Platform)
		s.choices = append(s.choices, c)
		return nil
	}
	raw, err := ReadBlob(ctx, s.src, c.desc, MaxManifestSize)
	if err != nil {
		return fmt.Errorf("read manifest: %w", err)
	}
	if IsIndex(raw) {
		return s.descend(ctx, c, raw)
	}
	c.image, err = loadConfig(ctx, s.src, raw)
	if _, ok := errors.AsType[*NotImageError](err); ok {
		s.skipped = cmp.Or(s.skipped, err)
		return nil
	}
	if err != nil {
		return err
	}
	c.platform = PlatformOf(c.image.Config.Platform)
	s.choices = append(s.choices, c)
	return nil
}

func (s *selector) descend(ctx context.Context, c choice, raw []byte) error {
	if len(c.parents) == maxIndexDepth {
		return fmt.Errorf("its indexes exceed the limit of %d levels", maxIndexDepth)
	}
	index, err := ParseIndex(raw)
	if err != nil {
		return err
	}
	parent := Artifact{Descriptor: Describe(cmp.Or(index.MediaType, v1.MediaTypeImageIndex), raw), Raw: raw}
	for _, desc := range index.Manifests {
		if err := s.collect(ctx, choice{desc: desc, top: c.top, parents: append(slices.Clone(c.parents), parent)}); err != nil {
			return err
		}
	}
	return nil
}

// isAccessory reports whether an index marks an entry as being about an image.
func isAccessory(d v1.Descriptor) bool {
	return d.Annotations["vnd.docker.reference.type"] != "" ||
		(d.Platform != nil && d.Platform.OS == "unknown") ||
		d.Annotations["kind"] == cosignSignatures
}

// cosignSignatures marks signatures in the layouts that `cosign save` writes.
const cosignSignatures = "dev.cosignproject.cosign/sigs"

func (s *selector) choose(ctx context.Context, platform Platform) (choice, error) {
	if len(s.choices) == 0 {
		return choice{}, cmp.Or(s.skipped, errors.New("it holds no image"))
	}
	want, bestFit := platform.orHost(), 1
	var best []choice
	for _, c := range s.choices {
		fit := want.fit(c.platform)
		if fit > bestFit {
			best, bestFit = nil, fit
		}
		// Within one index, the first of equals is the one to use.
		again := func(b choice) bool { return b.top.Digest == c.top.Digest || b.desc.Digest == c.desc.Digest }
		if fit == bestFit && !slices.ContainsFunc(best, again) {
			best = append(best, c)
		}
	}
	first := s.choices[0]
	other := func(c choice) bool { return c.desc.Digest != first.desc.Digest }
	switch {
	case len(best) == 1:
		return best[0], nil
	case len(best) > 1:
		return choice{}, severalError(best)
	case platform == (Platform{}) && !slices.ContainsFunc(s.choices, other):
		if first.platform.Architecture != "" {
			progress.Warnf(ctx, "the image is for %s, and this machine is %s", first.platform, want)
		}
		return first, nil
	}
	return choice{}, fmt.Errorf("%w for %s; it has: %s", ErrNoPlatform, want, describeChoices(s.choices))
}

// severalError lists the images among which nothing decides.
type severalError []choice

func (e severalError) Error() string {
	return "it holds several images; choose one as TRANSPORT:PATH:NAME: " + describeChoices(e)
}

func describeChoices(choices []choice) string {
	var lines []string
	for _, c := range choices {
		lines = append(lines, fmt.Sprintf("%s (%s)", cmp.Or(EntryName(c.top), "@"+string(c.desc.Digest)), c.platform))
	}
	return listChoices(lines)
}

func listChoices(names []string) string {
	const most = 20
	if len(names) > most {
		names = append(names[:most:most], fmt.Sprintf("and %d more", len(names)-most))
	}
	return cmp.Or(strings.Join(names, ", "), "nothing")
}

// attachmentsIn finds the chosen image's attachments: those that sheaf listed
// on its entry, and signatures that cosign or skopeo put beside it.
func attachmentsIn(ctx context.Context, src BlobSource, entries []v1.Descriptor, chosen choice) ([]Artifact, error) {
	list, err := AttachmentsOf(chosen.top)
	if err != nil {
		return nil, err
	}
	tag := func(d v1.Descriptor) string { return strings.Replace(string(d.Digest), ":", "-", 1) + ".sig" }
	for _, e := range entries {
		name := EntryName(e)
		if e.Annotations["kind"] == cosignSignatures || strings.HasSuffix(name, tag(chosen.desc)) || strings.HasSuffix(name, tag(chosen.top)) {
			list = append(list, v1.Descriptor{MediaType: e.MediaType, Digest: e.Digest, Size: e.Size})
		}
	}
	return loadPresent(ctx, src, list)
}

package transfer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
)

func (w *Whole) sign(subject v1.Descriptor, artifacts []image.Artifact) {
	if len(artifacts) > 0 {
		w.signed = append(w.signed, signatures{subject, artifacts})
	}
}

func (w *Whole) allSignatures() (all []image.Artifact) {
	for _, s := range w.signed {
		for _, a := range s.artifacts {
			if !slices.ContainsFunc(all, func(b image.Artifact) bool { return a.Descriptor.Digest == b.Descriptor.Digest }) {
				all = append(all, a)
			}
		}
	}
	return all
}

// addHanging adds all that hangs on the parts.
func (w *Whole) addHanging(ctx context.Context) error {
	for _, p := range w.parts {
		if err := w.addHangingOn(ctx, p.Descriptor, 0); err != nil {
			return err
		}
	}
	for _, img := range w.Images {
		steps, err := lineage(ctx, w.source, img.Digest())
		if err != nil {
			return fmt.Errorf("look for deltas: %w", err)
		}
		for _, s := range steps {
			if !w.has(s.Descriptor.Digest) {
				w.attached = append(w.attached, part{Manifest: registry.NewManifest("", s.Raw), blobs: s.Blobs(), subject: s.Target, isDelta: true})
			}
		}
	}
	return nil
}

func (w *Whole) addHangingOn(ctx context.Context, subject v1.Descriptor, depth int) error {
	if !slices.ContainsFunc(w.signed, func(s signatures) bool { return s.subject.Digest == subject.Digest }) {
		found, err := w.source.SignaturesOf(ctx, subject.Digest)
		if err := tolerateLostSignature(ctx, err); err != nil {
			return err
		}
		w.sign(subject, found)
	}
	referrers, tagged, err := w.source.Accessories(ctx, subject.Digest)
	if err != nil {
		return fmt.Errorf("look for the referrers of %s: %w", image.Short(subject.Digest), err)
	}
	var found []part
	for _, r := range referrers {
		found = append(found, part{Manifest: r.Manifest, subject: subject.Digest, isDelta: isDelta(r.Parsed)})
	}
	for _, tag := range slices.Sorted(maps.Keys(tagged)) {
		found = append(found, part{Manifest: tagged[tag], tag: tag})
	}
	for _, p := range found {
		if err := w.addAttached(ctx, p, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (w *Whole) addAttached(ctx context.Context, p part, depth int) error {
	if w.has(p.Digest) && p.tag == "" {
		return nil
	}
	if depth > maxNestDepth || len(w.attached) > maxParts {
		return fmt.Errorf("its referrers exceed the limit of %d manifests or %d levels", maxParts, maxNestDepth)
	}
	children, err := w.describe(ctx, &p)
	if err != nil {
		return fmt.Errorf("referrer %s: %w", image.Short(p.Digest), err)
	}
	for _, child := range children {
		if err := w.addAttached(ctx, part{Manifest: child}, depth+1); err != nil {
			return err
		}
	}
	w.attached = append(w.attached, p)
	if p.isDelta || p.ArtifactType == chainType { // Nothing is ever attached to these.
		return nil
	}
	return w.addHangingOn(ctx, p.Descriptor, depth)
}

// tolerateLostSignature returns a failure to fetch signatures, unless it is only
// that the source no longer has one.
func tolerateLostSignature(ctx context.Context, err error) error {
	if errors.Is(err, image.ErrNoBlob) {
		progress.Warnf(ctx, "leaving out a signature: %v", err)
		return nil
	}
	return err
}

// tolerate returns the failure to copy a blob, unless the source lacks the blob
// and the image can do without it. A registry's clean-up may have broken a
// delta, and a foreign layer lies elsewhere.
func (w *Whole) tolerate(blob v1.Descriptor, err error) error {
	needs := func(p part) bool {
		return slices.ContainsFunc(p.blobs, func(d v1.Descriptor) bool { return d.Digest == blob.Digest && len(d.URLs) == 0 })
	}
	if !errors.Is(err, image.ErrNoBlob) || slices.ContainsFunc(w.parts, needs) {
		return err
	}
	w.lost.Store(blob.Digest, true)
	return nil
}

// dropIncomplete leaves out the attached parts whose blobs were not all there.
func (w *Whole) dropIncomplete(ctx context.Context) {
	w.attached = slices.DeleteFunc(w.attached, func(p part) bool {
		return slices.ContainsFunc(p.blobs, func(blob v1.Descriptor) bool {
			_, lost := w.lost.Load(blob.Digest)
			if lost {
				progress.Warnf(ctx, "leaving out referrer %s, since the source lacks its blob %s", image.Short(p.Digest), image.Short(blob.Digest))
			}
			return lost
		})
	})
}

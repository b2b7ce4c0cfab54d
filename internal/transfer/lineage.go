package transfer

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func isDelta(m v1.Manifest) bool {
	_, known := delta.FormatOf(m.ArtifactType)
	return known
}

// attachedDeltas reads the manifests of the deltas that are attached to target.
func attachedDeltas(ctx context.Context, source catalog, target digest.Digest) ([]*delta.Manifest, error) {
	referrers, err := source.AttachedAnywhere(ctx, target, func(d v1.Descriptor) bool {
		// Some registries list no artifact type, or no annotations.
		_, known := delta.FormatOf(d.ArtifactType)
		vague := d.ArtifactType == "" || d.ArtifactType == v1.MediaTypeEmptyJSON
		return known || vague && (len(d.Annotations) == 0 || d.Annotations[delta.AnnotationTarget] != "")
	})
	var found []*delta.Manifest
	for _, r := range referrers {
		if !isDelta(r.Parsed) {
			continue
		}
		if m, err := delta.ParseManifest(r.Raw); err == nil {
			found = append(found, m)
		} else {
			progress.Warnf(ctx, "passing over delta %s: %v", image.Short(r.Digest), err)
		}
	}
	return found, err
}

// publishedDeltas reads the deltas that lead to a version on the way to head.
// Where that version has been deleted with its referrers, the chain record of
// head, or else of one of the others, still has them.
func publishedDeltas(ctx context.Context, source catalog, head, version digest.Digest, others ...digest.Digest) ([]*delta.Manifest, error) {
	found, err := attachedDeltas(ctx, source, version)
	if err != nil || len(found) > 0 || version == head {
		return found, err
	}
	// While the image is there, a delta that is not was removed on purpose.
	if there, err := source.HasManifest(ctx, version); there || err != nil {
		return nil, err
	}
	for _, holder := range append([]digest.Digest{head}, others...) {
		if found, err = recordedDeltas(ctx, source, holder, version); err != nil || len(found) > 0 {
			break
		}
	}
	return found, err
}

// A step is a delta on a way to an image.
type step struct {
	*delta.Manifest
	// hops and cost count the deltas and their bytes, from this one's source to the
	// image, if the way goes on from here as cheaply as it can.
	hops int
	cost int64
}

// lineage lists the deltas that a pull of head could use, directly or in a chain.
// The nearest come first.
func lineage(ctx context.Context, source catalog, head digest.Digest) ([]step, error) {
	return walkBack(ctx, source, head, math.MaxInt64, false)
}

// walkBack is lineage for the ways that cost less than limit. With inherit, it
// also reads the chain records of the versions that it passes, as a new record must.
func walkBack(ctx context.Context, source catalog, head digest.Digest, limit int64, inherit bool) (steps []step, _ error) {
	var passed []digest.Digest
	open, seen := []step{{Manifest: &delta.Manifest{Source: head}}}, map[digest.Digest]bool{"": true}
	for len(open) > 0 && len(seen) <= maxVersions {
		slices.SortStableFunc(open, func(a, b step) int { return cmp.Compare(a.cost, b.cost) })
		rest := open[0]
		if open = open[1:]; seen[rest.Source] {
			continue
		}
		seen[rest.Source] = true
		deltas, err := publishedDeltas(ctx, source, head, rest.Source, passed...)
		if err != nil {
			return nil, err
		}
		if inherit && rest.hops > 0 {
			passed = append(passed, rest.Source)
		}
		for _, m := range deltas {
			if s := (step{m, rest.hops + 1, rest.cost + m.Size()}); s.cost < limit {
				steps, open = append(steps, s), append(open, s)
			}
		}
	}
	return steps, nil
}

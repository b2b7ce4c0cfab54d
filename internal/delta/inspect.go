package delta

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// A Fate is how a delta deals with a layer or loose blob of its target.
type Fate string

// The fates.
const (
	Reused   Fate = "reused"   // left out: the old image has it
	Diffed   Fate = "diff"     // sent as a payload
	Original Fate = "original" // sent whole
)

// A Summary describes a delta.
type Summary struct {
	Format string `json:"format"`
	// Version is that of a dense delta, and Work the seconds of CPU time that it
	// declares for the reference machine.
	Version  codec.Version `json:"dense_version,omitempty"`
	Work     float64       `json:"work_seconds,omitempty"`
	Digest   digest.Digest `json:"digest"`
	Size     int64         `json:"size"`
	Source   digest.Digest `json:"source"`
	SourceID digest.Digest `json:"source_id"`
	Target   digest.Digest `json:"target"`
	TargetID digest.Digest `json:"target_id"`
	// ImageSize is that of all the target's layers, and ChangedSize that of those
	// which the old image lacks, both as compressed in the target.
	ImageSize   int64 `json:"image_size"`
	ChangedSize int64 `json:"changed_size"`
	Signatures  int   `json:"signatures"`
	// Layers has each diff_id once.
	Layers     []Part `json:"layers"`
	LooseBlobs []Part `json:"loose_blobs"`
	Costs      *Costs `json:"costs,omitempty"`
}

// A Part is a layer or loose blob of the target.
type Part struct {
	Digest digest.Digest `json:"digest"`
	DiffID digest.Digest `json:"diff_id,omitempty"`
	Fate   Fate          `json:"fate"`
	// Size is that in the target. No manifest states a loose blob's, so it is 0.
	Size      int64 `json:"size"`
	DeltaSize int64 `json:"delta_size"`
}

// Costs say where the bytes of the payloads went, the dearest first.
type Costs struct {
	ApplyMemory int64 `json:"apply_memory,omitempty"`
	// LeastMemory is what will do if the rest goes to temporary files.
	LeastMemory int64      `json:"least_memory,omitempty"`
	Kinds       []KindCost `json:"kinds"`
	Files       []FileCost `json:"files"`
}

// A KindCost is the bytes of one of a codec's categories.
type KindCost struct {
	Kind string `json:"kind"`
	Cost int64  `json:"cost"`
}

// A FileCost is one file's share of a payload. In its paths, bytes that are not
// plain text are escaped.
type FileCost struct {
	Path string `json:"path"`
	// Layer is the diff_id of the file's layer, or the digest of a loose blob.
	Layer   digest.Digest `json:"layer"`
	Size    int64         `json:"size"`
	Cost    int64         `json:"cost"`
	Sources []string      `json:"sources,omitempty"`
	Kinds   []KindCost    `json:"kinds,omitempty"`
}

// Summary describes the delta from its metadata alone.
func (d *Delta) Summary() Summary {
	s := Summary{
		Format: d.Format.Name, Digest: d.Descriptor.Digest, Size: d.Size(), Source: d.Source, SourceID: d.SourceID,
		Target: d.Target, TargetID: d.Image.ID(), ImageSize: d.Image.Size(), Signatures: len(d.entries(roleSignature)),
		Version: d.Format.Version, Work: d.Demand().Work.Seconds(),
		Layers: []Part{}, LooseBlobs: []Part{},
	}
	for _, l := range d.Image.DistinctLayers() {
		part := d.layers.part(l.DiffID, l.Descriptor)
		if part.DiffID = l.DiffID; part.Fate != Reused {
			s.ChangedSize += l.Size
		}
		s.Layers = append(s.Layers, part)
	}
	for _, blob := range d.Image.Loose {
		s.LooseBlobs = append(s.LooseBlobs, d.loose.part(blob.Digest, blob))
	}
	return s
}

func (c carried) part(id digest.Digest, desc v1.Descriptor) Part {
	entry, ok := c.entries[id]
	part := Part{Digest: desc.Digest, Fate: Reused, Size: max(desc.Size, 0), DeltaSize: entry.Size}
	if slices.Contains(c.diffs, id) {
		part.Fate = Diffed
	} else if ok {
		part.Fate = Original
	}
	return part
}

// Costs reads the payloads and accounts for their bytes. It needs no old image.
func (d *Delta) Costs(ctx context.Context, scratch image.Scratch) (*Costs, error) {
	payloads := newBlobCache(d.Content, scratch)
	defer payloads.Close()
	all, kinds := &Costs{Files: []FileCost{}}, map[string]int64{}
	for _, c := range []carried{d.layers, d.loose} {
		for _, id := range c.diffs {
			payload, err := payloads.get(ctx, c.entries[id])
			if err != nil {
				return nil, damagedDelta(err)
			}
			costs, err := d.Format.Codec.Explain(ctx, payload)
			if err != nil {
				return nil, fmt.Errorf("layer %s: %w", image.Short(id), err)
			}
			all.ApplyMemory = max(all.ApplyMemory, costs.ApplyMemory)
			all.LeastMemory = max(all.LeastMemory, costs.LeastMemory)
			for kind, n := range costs.Kinds {
				kinds[kind] += n
			}
			for _, f := range costs.Files {
				file := FileCost{Path: progress.Printable(f.Path), Layer: id, Size: f.Size, Cost: f.Cost, Kinds: sortedKinds(f.Kinds)}
				for _, source := range f.Sources {
					file.Sources = append(file.Sources, progress.Printable(source))
				}
				all.Files = append(all.Files, file)
			}
		}
	}
	all.Kinds = sortedKinds(kinds)
	slices.SortStableFunc(all.Files, func(a, b FileCost) int { return cmp.Compare(b.Cost, a.Cost) })
	return all, nil
}

func sortedKinds(kinds map[string]int64) []KindCost {
	list := []KindCost{}
	for kind, n := range kinds {
		if n != 0 {
			list = append(list, KindCost{kind, n})
		}
	}
	slices.SortFunc(list, func(a, b KindCost) int { return cmp.Or(cmp.Compare(b.Cost, a.Cost), cmp.Compare(a.Kind, b.Kind)) })
	return list
}

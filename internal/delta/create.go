package delta

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// CreateOptions say how to make a delta.
type CreateOptions struct {
	// Format is the name of a format; FormatOCIDelta if empty.
	Format string
	// NoHints leaves out the remark that a dense delta would be smaller.
	NoHints bool
	// Exact embeds parses, so that the new image's compressed layers can be restored.
	Exact bool
	// ZstdLevel is that of an oci-delta's payloads; the highest if 0.
	ZstdLevel int
	Dense     DenseOptions
	Scratch   image.Scratch
}

// DenseOptions say how to make a dense delta. Other formats ignore them.
type DenseOptions struct {
	// Version is that of the payloads; the latest if 0.
	Version codec.Version
	// MaxApplyMemory, if not zero, bounds the memory that applying may take.
	MaxApplyMemory int64
}

// Create makes the delta from old to target, in scratch space. Write or push it
// while both images are open, then close it. Equal images give equal bytes.
func Create(ctx context.Context, old, target *image.Image, opts CreateOptions) (*Delta, error) {
	format, err := opts.format()
	if err != nil {
		return nil, err
	}
	b := &builder{old: old, target: target, opts: opts, format: format, small: image.Blobs{}, made: image.Bodies{}}
	d, err := b.build(ctx)
	if err != nil {
		return nil, errors.Join(err, closeAll(b.closers))
	}
	d.closers = b.closers
	if format.Name != FormatDense && !opts.NoHints && b.opaque >= minHint && b.opaque > d.Size()/2 {
		progress.Infof(ctx, "%v make up %s of this delta's %s", ErrOpaque, progress.Bytes(b.opaque), progress.Bytes(d.Size()))
	}
	return d, nil
}

// ErrOpaque stands in a message for the data that only a dense delta can see into.
var ErrOpaque = errors.New("compressed files")

// minHint is the least amount of compressed data worth such a message.
const minHint = 64 << 10

type builder struct {
	old, target *image.Image
	opts        CreateOptions
	format      Format

	oldTree *tree.Tree
	entries []v1.Descriptor
	// small and made are the blobs of the delta, in memory and in scratch space.
	small   image.Blobs
	made    image.Bodies
	opaque  int64
	demand  codec.Demand
	closers []io.Closer
}

func (b *builder) build(ctx context.Context) (*Delta, error) {
	small := b.small
	b.entries = []v1.Descriptor{
		roleManifest.as(small.Add(b.target.Descriptor.MediaType, b.target.RawManifest), ""),
		roleConfig.as(small.Add(b.target.Manifest.Config.MediaType, b.target.RawConfig), ""),
	}
	if err := b.addLayers(ctx); err != nil {
		return nil, err
	}
	if err := b.addLoose(ctx); err != nil {
		return nil, err
	}
	if b.opts.Exact {
		if err := b.addParses(ctx); err != nil {
			return nil, err
		}
	}
	signatures, err := embed(ctx, b.target, small)
	if err != nil {
		return nil, fmt.Errorf("embed signature: %w", err)
	}
	raw, err := json.Marshal(v1.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageManifest, ArtifactType: b.format.ArtifactType,
		Config: small.Add(v1.MediaTypeEmptyJSON, []byte("{}")), Layers: append(b.entries, signatures...),
		Subject: &b.target.Descriptor, Annotations: b.annotations(),
	})
	if err != nil {
		return nil, err
	}
	return Load(ctx, image.FirstOf{small, b.made, b.target.Source}, small.Add(v1.MediaTypeImageManifest, raw))
}

func (b *builder) annotations() map[string]string {
	annotations := map[string]string{
		AnnotationTarget: string(b.target.Digest()), AnnotationSource: string(b.old.Digest()), AnnotationSourceConfig: string(b.old.ID()),
	}
	reused := map[string][]digest.Digest{}
	for _, l := range b.target.Layers {
		if b.reuses(l) {
			reused[annotationReused] = append(reused[annotationReused], l.Digest)
			reused[annotationReusedDiffID] = append(reused[annotationReusedDiffID], l.DiffID)
		}
	}
	for key, list := range reused {
		text, _ := json.Marshal(list) // strings always marshal
		annotations[key] = string(text)
	}
	if b.format.Name == FormatDense {
		declare(annotations, b.demand, b.opts.Dense.MaxApplyMemory)
	}
	return annotations
}

func (b *builder) reuses(l image.Layer) bool {
	return slices.Contains(b.old.Config.RootFS.DiffIDs, l.DiffID)
}

// encode runs the codec over layers, with the sources in job, and describes
// their payloads.
func (b *builder) encode(ctx context.Context, job codec.EncodeJob, layers []codec.Layer) ([]v1.Descriptor, error) {
	scratch := b.opts.Scratch
	job.Layers, job.Jobs, job.TempDir, job.MaxApplyMemory = layers, scratch.Workers(), cmp.Or(scratch.Dir, "."), b.opts.Dense.MaxApplyMemory
	job.Memory = scratch.Memory
	job.ZstdLevel = b.opts.ZstdLevel
	files, digesters := make([]*disk.File, len(layers)), make([]digest.Digester, len(layers))
	for i := range layers {
		f, err := scratch.File()
		if err != nil {
			return nil, err
		}
		b.closers = append(b.closers, f)
		files[i], digesters[i] = f, digest.SHA256.Digester()
		layers[i].Out = io.MultiWriter(scratch.Guard().Writer(f), digesters[i].Hash())
	}
	report, err := b.format.Codec.Encode(ctx, job)
	if err != nil {
		return nil, err
	}
	// Random access to the pool is not verified, and a delta made from a damaged
	// file would apply nowhere else.
	if old, ok := job.Files.(*oldFiles); ok {
		if err := old.findDamage(ctx); err != nil {
			return nil, err
		}
	}
	b.opaque += report.Opaque
	b.demand.Memory, b.demand.SerialWork = max(b.demand.Memory, report.Demand.Memory), max(b.demand.SerialWork, report.Demand.SerialWork)
	b.demand.Work += report.Demand.Work
	payloads := make([]v1.Descriptor, len(layers))
	for i, f := range files {
		size, err := f.Seek(0, io.SeekCurrent)
		if err != nil {
			return nil, err
		}
		payloads[i] = v1.Descriptor{MediaType: b.format.MediaType, Digest: digesters[i].Digest(), Size: size}
		b.made[payloads[i].Digest] = tree.Section{In: f, Length: size}
	}
	return payloads, nil
}

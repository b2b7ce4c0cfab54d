// Package delta makes, inspects and applies deltas between OCI images, and restores
// compressed layers from their parses. It needs no store, no registry and no cgo.
//
// It checks every layer against the manifest that the delta names, but no signature.
// Compare [Info.Target] with a digest that you trust.
package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/opencontainers/go-digest"
	"github.com/sheaf/sheaf"

	"github.com/sheaf/sheaf/internal/bridge"
	inner "github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/memory"
)

// A Format is a kind of delta.
type Format string

// The formats.
const (
	// Dense is the smallest, and sees inside compressed files. Only sheaf applies it.
	Dense Format = inner.FormatDense
	// OCIDelta is the format of the oci-delta tool, and is cheaper to apply.
	OCIDelta Format = inner.FormatOCIDelta
)

// Limits bound what a call may use. The zero value is good.
type Limits struct {
	// TempDir takes nameless temporary files, which can be as large as an unpacked
	// image. It is [os.TempDir] if empty.
	TempDir string
	// Jobs is how many cores to use; all if 0. Results do not depend on it.
	Jobs int
	// MaxMemory bounds, in bytes, what applying a delta takes; what is free if 0. The
	// garbage collector is left alone, so a process can grow beyond it.
	MaxMemory int64
}

func (l Limits) scratch(ctx context.Context) image.Scratch {
	if ofCommand, ok := bridge.Scratch(ctx); ok {
		return ofCommand
	}
	return image.Scratch{Dir: cmp.Or(l.TempDir, os.TempDir()), Jobs: l.Jobs, Memory: memory.NewBudget(l.MaxMemory, nil)}
}

func failed(what string, err error) error {
	if err == nil {
		return nil
	}
	return bridge.Public(fmt.Errorf("%s: %w", what, err))
}

// A Delta is a delta whose metadata has been read and checked. Close it after use.
type Delta struct {
	delta   *inner.Delta
	scratch image.Scratch
}

// Open opens the delta at a path, or at oci:PATH:NAME among several.
func Open(ctx context.Context, ref string, limits Limits) (*Delta, error) {
	scratch := limits.scratch(ctx)
	d, err := inner.Open(ctx, image.ParseRef(ref), scratch)
	if err != nil {
		return nil, failed("read delta "+ref, err)
	}
	return &Delta{d, scratch}, nil
}

// FromArtifact opens a delta that go-containerregistry has found, as in a registry.
// Its payloads are fetched as it is applied.
func FromArtifact(ctx context.Context, artifact v1.Image, limits Limits) (*Delta, error) {
	d, err := bridge.DeltaIn(ctx, artifact)
	if err != nil {
		return nil, failed("read delta", err)
	}
	return &Delta{d, limits.scratch(ctx)}, nil
}

// Close releases the files behind the delta.
func (d *Delta) Close() error { return d.delta.Close() }

// Info is what a delta says of itself.
type Info struct {
	Format Format
	// Source and Target are the manifest digests of the old and the new image.
	Source, Target v1.Hash
	// SourceID and TargetID are their config digests. Any image with that SourceID
	// will do as the old one. Early deltas of oci-delta lack it, and Source.
	SourceID, TargetID v1.Hash
	// Size is the delta's, and ChangedSize that of the compressed layers that it replaces.
	Size, ChangedSize int64
}

// Info describes the delta.
func (d *Delta) Info() Info {
	hash := func(d digest.Digest) v1.Hash {
		h, _ := v1.NewHash(string(d)) // One that the delta lacks stays zero.
		return h
	}
	s := d.delta.Summary()
	return Info{Format(s.Format), hash(s.Source), hash(s.Target), hash(s.SourceID), hash(s.TargetID), s.Size, s.ChangedSize}
}

// Old is what a delta is applied to. One of the fields is enough.
type Old struct {
	// Image is the old image. It also gives the layers that have not changed.
	Image v1.Image
	// Files is the old image's root filesystem. With only that, just the layers that
	// the delta carries can be read. Take it from [os.Root.FS], not [os.DirFS], so that
	// no symbolic link leads out of it. An [fs.FS] has no file whose name is not UTF-8,
	// so a delta that draws on one needs Image.
	Files fs.FS
}

// Apply returns the new image, with its original manifest. Each layer is rebuilt
// and verified as it is read. Close the image before the delta and the old image.
func (d *Delta) Apply(ctx context.Context, old Old) (_ sheaf.Image, err error) {
	defer func() { err = failed("apply delta", err) }()
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	var base inner.Base
	if old.Files != nil {
		base.Files = inner.FSFiles(old.Files, d.scratch)
	}
	if old.Image != nil {
		if base.Image, err = bridge.In(old.Image); err != nil {
			return nil, err
		}
	} else if old.Files == nil && d.delta.HasDiffs() {
		return nil, fmt.Errorf("%s %w", d.delta.NeededImage(), inner.ErrNoOldImage)
	}
	d.delta.Announce(ctx, base.Image)
	img, err := d.delta.Apply(ctx, base, d.scratch)
	if err != nil {
		return nil, errors.Join(err, base.Close())
	}
	return &bridge.Closable{Image: bridge.Out(ctx, img, d.scratch), Closer: image.ReadCloser(nil, img, base)}, nil
}

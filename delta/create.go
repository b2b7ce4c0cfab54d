package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/sheaf/sheaf/internal/bridge"
	inner "github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
)

// CreateOptions say how to make a delta.
type CreateOptions struct {
	// Format is [Dense] if empty.
	Format Format
	// Exact embeds the layers' parses, so that the new image can be had with its
	// original compressed layers, and so with its digest.
	Exact bool
	// DenseVersion is that of a dense delta; the latest if 0. Devices with sheaf's
	// first release need 1.
	DenseVersion int
	// MaxApplyMemory, if not 0, makes a dense delta that applies within that many
	// bytes. It may be larger for it.
	MaxApplyMemory int64
	// ZstdLevel is that of an oci-delta, from 1 to 22; the highest if 0.
	ZstdLevel int
	Limits    Limits
}

// Create is [Make] and [Delta.Write]. Before the work is done, it refuses a ref that
// cannot take a delta, or is the archive that [sheaf.OpenImage] found one of the images in.
func Create(ctx context.Context, ref string, from, to v1.Image, opts CreateOptions) (Info, error) {
	dest := image.ParseRef(ref)
	if err := inner.CheckDestination(dest); err != nil {
		return Info{}, err
	}
	for _, img := range []v1.Image{from, to} {
		if archive := bridge.ArchiveOf(img); disk.Overwrites(dest.Location, archive) {
			return Info{}, fmt.Errorf("the delta %s would overwrite the image %s", ref, archive)
		}
	}
	d, err := Make(ctx, from, to, opts)
	if err != nil {
		return Info{}, err
	}
	defer d.Close()
	if err := d.Write(ctx, ref); err != nil {
		return Info{}, err
	}
	return d.Info(), nil
}

// Make makes the delta between two images, in temporary files. Equal images give
// equal bytes. Close it before the images.
func Make(ctx context.Context, from, to v1.Image, opts CreateOptions) (*Delta, error) {
	old, err := bridge.In(from)
	if err != nil {
		return nil, failed("read old image", err)
	}
	defer old.Close()
	target, err := bridge.In(to)
	if err != nil {
		return nil, failed("read new image", err)
	}
	inner.Announce(ctx, old, target)
	scratch := opts.Limits.scratch(ctx)
	d, err := inner.Create(ctx, old, target, inner.CreateOptions{
		Format: string(cmp.Or(opts.Format, Dense)), Exact: opts.Exact, ZstdLevel: opts.ZstdLevel, Scratch: scratch,
		Dense: inner.DenseOptions{Version: codec.Version(opts.DenseVersion), MaxApplyMemory: opts.MaxApplyMemory},
	})
	if err != nil {
		return nil, failed("create delta", errors.Join(err, target.Close()))
	}
	d.OnClose(target) // A layer that the delta carries whole is read from target later.
	return &Delta{d, scratch}, nil
}

// Write writes the delta, whole or not at all, to an OCI archive at a path or to
// the layout oci:PATH[:NAME].
func (d *Delta) Write(ctx context.Context, ref string) error {
	dest := image.ParseRef(ref)
	err := image.CheckRoom(dest, d.delta.Size(), d.scratch)
	if err == nil {
		err = d.delta.Write(ctx, dest)
	}
	if err != nil {
		return failed("write delta to "+ref, err)
	}
	d.delta.AnnounceWritten(ctx)
	return nil
}

// Artifact returns the delta as an OCI artifact, to push with go-containerregistry.
// In the repository of the new image, `sheaf pull` and the mirror find it. It can be
// read until ctx ends or the delta is closed.
func (d *Delta) Artifact(ctx context.Context) v1.Image { return bridge.DeltaOut(ctx, d.delta) }

package engine

import (
	"context"
	"fmt"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
)

// Saved says what was written.
type Saved struct {
	Output string `json:"output"`
	// Digest is the manifest's in the output.
	Digest digest.Digest `json:"digest"`
	// DigestChanged says that layers had to be recompressed.
	DigestChanged bool `json:"digest_changed"`
}

// Save writes an image to an OCI archive, or to an oci:, oci-archive: or
// docker-archive: destination; "-" is standard output.
func (e *Engine) Save(ctx context.Context, ref, dest image.Ref, opts OpenOptions) (Saved, error) {
	r := e.resolver(ctx, opts, dest.Location)
	img, err := r.Read(ctx, ref, resolve.StoreOrFile)
	if err != nil {
		return Saved{}, err
	}
	defer img.Close()
	write := image.WriteOptions{Scratch: r.Scratch}
	if len(img.Names) > 0 && image.CheckName(img.Names[0]) == nil {
		write.Name = img.Names[0]
	}
	written, err := image.Write(ctx, img.Image, dest, write)
	if err != nil {
		return Saved{}, fmt.Errorf("save %s to %s: %w", img, dest, err)
	}
	if written != img.Digest() {
		progress.Warnf(ctx, "the compressed layers of %s are not all kept, so they were recompressed and its digest changed from %s to %s",
			img, img.Digest(), written)
	}
	return Saved{dest.String(), written, written != img.Digest()}, nil
}

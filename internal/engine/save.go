package engine

import (
	"context"
	"fmt"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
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
func (e *Engine) Save(ctx context.Context, reference, output string, opts OpenOptions) (Saved, error) {
	dest := image.ParseRef(output)
	opts.Scratch = e.Scratch(ctx, dest.Location)
	img, err := e.OpenImage(ctx, reference, opts)
	if err != nil {
		return Saved{}, err
	}
	defer img.Close()
	write := image.WriteOptions{Scratch: opts.Scratch}
	if len(img.Names) > 0 && image.CheckName(img.Names[0]) == nil {
		write.Name = img.Names[0]
	}
	written, err := image.Write(ctx, img, dest, write)
	if err != nil {
		return Saved{}, fmt.Errorf("save %s to %s: %w", img, output, err)
	}
	if written != img.Digest() {
		progress.Warnf(ctx, "the compressed layers of %s are not all kept, so they were recompressed and its digest changed from %s to %s",
			img, img.Digest(), written)
	}
	return Saved{output, written, written != img.Digest()}, nil
}

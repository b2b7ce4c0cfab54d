package engine

import (
	"bufio"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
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

// ExportFormats lists the formats that Export writes.
func ExportFormats() []string { return slices.Sorted(maps.Keys(exporters)) }

// Exported says what was exported.
type Exported struct {
	Output string        `json:"output"`
	Format string        `json:"format"`
	Digest digest.Digest `json:"digest"` // of the image's manifest
}

// Export writes an image's filesystem in one of ExportFormats.
func (e *Engine) Export(ctx context.Context, reference, format, output string, opts OpenOptions) (Exported, error) {
	export := exporters[format]
	if export == nil {
		return Exported{}, fmt.Errorf("export %s: unknown format %q", reference, format)
	}
	opts.Scratch = e.Scratch(ctx, output)
	img, err := e.OpenImage(ctx, reference, opts)
	if err != nil {
		return Exported{}, err
	}
	defer img.Close()
	if err := export(ctx, e, img, output); err != nil {
		return Exported{}, fmt.Errorf("export %s: %w", img, err)
	}
	return Exported{output, format, img.Digest()}, nil
}

func init() { exporters["tar"] = exportTar }

func exportTar(ctx context.Context, e *Engine, img *image.Image, output string) error {
	out, err := disk.NewOutput(output)
	if err != nil {
		return err
	}
	defer out.Discard()
	files, err := img.Tree(ctx, e.Scratch(ctx, output))
	if err != nil {
		return err
	}
	task := progress.Start(ctx, "export "+img.String(), 0)
	defer task.Done()
	buffer := bufio.NewWriterSize(progress.Writer(task, out), 256<<10)
	if err := files.WriteTar(ctx, buffer); err != nil {
		return err
	}
	if err := buffer.Flush(); err != nil {
		return err
	}
	return out.Commit()
}

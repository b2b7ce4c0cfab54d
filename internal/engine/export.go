package engine

import (
	"bufio"
	"context"
	"fmt"
	"io"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/tree/label"
	"github.com/sheaf/sheaf/internal/view/composefs"
	diskview "github.com/sheaf/sheaf/internal/view/disk"
)

// ExportFormats lists the formats that Export writes, the usual one first.
func ExportFormats() []string { return []string{"tar", "composefs", "erofs"} }

// Exported says what was exported.
type Exported struct {
	Output string        `json:"output"`
	Format string        `json:"format"`
	Digest digest.Digest `json:"digest"` // of the image's manifest
}

// ExportOptions says what to write.
type ExportOptions struct {
	OpenOptions
	// Format is one of ExportFormats.
	Format string
	// Labels gives the files those of the image's own SELinux policy.
	Labels bool
}

// Export writes an image's filesystem, whole or not at all.
func (e *Engine) Export(ctx context.Context, ref image.Ref, output string, opts ExportOptions) (Exported, error) {
	r := e.resolver(ctx, opts.OpenOptions, output)
	img, err := r.Read(ctx, ref, resolve.StoreOrFile)
	if err != nil {
		return Exported{}, err
	}
	defer img.Close()
	if err := e.CheckOutput(ctx, image.Ref{Location: output}, opts.OpenOptions, ref); err != nil {
		return Exported{}, err
	}
	if err := e.export(ctx, img, output, opts, r.Scratch); err != nil {
		return Exported{}, fmt.Errorf("export %s: %w", img, err)
	}
	return Exported{output, opts.Format, img.Digest()}, nil
}

func (e *Engine) export(ctx context.Context, img *resolve.Opened, output string, opts ExportOptions, scratch image.Scratch) error {
	out, err := disk.NewOutput(output)
	if err != nil {
		return err
	}
	defer out.Discard()
	files, err := img.Tree(ctx, scratch)
	if err == nil && opts.Labels && opts.Format != "composefs" { // whose rules label it
		files, err = label.Copy(files)
	}
	if err != nil {
		return err
	}
	switch opts.Format {
	case "tar":
		err = exportTar(ctx, img.Image, files, out, scratch)
	case "composefs":
		err = e.exportComposefs(ctx, img, files, mountRules(opts.Labels), out)
	case "erofs":
		err = exportEROFS(ctx, files, out, scratch)
	default:
		err = fmt.Errorf("unknown format %q", opts.Format)
	}
	if err != nil {
		return err
	}
	return out.Commit()
}

func exportTar(ctx context.Context, img *image.Image, files *tree.Tree, out io.Writer, scratch image.Scratch) error {
	// A tar spells out the holes of files, so it can be far larger than its image.
	if _, isFile := out.(*disk.Pending); isFile {
		out = scratch.Guard().Writer(out)
	}
	task := progress.Start(ctx, "export "+img.String(), 0)
	defer task.Done()
	buffer := bufio.NewWriterSize(progress.Writer(task, out), 256<<10)
	if err := files.WriteTar(ctx, buffer); err != nil {
		return err
	}
	return buffer.Flush()
}

// exportComposefs names files as the store does, whether or not it has the image.
func (e *Engine) exportComposefs(ctx context.Context, img *resolve.Opened, files *tree.Tree, rules composefs.Rules, out io.Writer) error {
	algorithm := fsverity.SHA512
	if st, err := e.ExistingStore(ctx); err == nil && st != nil {
		algorithm = st.Pool().Algorithm()
	}
	built, err := composefs.Build(ctx, files, rules, algorithm)
	if err != nil {
		return err
	}
	if img.Store == nil {
		progress.Infof(ctx, "a composefs image holds no file content; to mount this one, pull %s first", img)
	}
	_, err = out.Write(built.Bytes)
	return err
}

func exportEROFS(ctx context.Context, files *tree.Tree, out io.Writer, scratch image.Scratch) error {
	opts := diskview.Options{Verify: true, Guard: scratch.Guard()}
	if file, ok := out.(*disk.Pending); ok {
		return diskview.Write(ctx, file.File, files, opts)
	}
	// The filesystem is not written in order, so a stream gets a copy.
	whole, err := scratch.File()
	if err != nil {
		return err
	}
	defer whole.Close()
	if err := diskview.Write(ctx, whole, files, opts); err != nil {
		return err
	}
	_, err = io.Copy(out, progress.Reader(ctx, nil, whole))
	return err
}

package cli

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/opencontainers/go-digest"
	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func parseRefs(args []string) []image.Ref {
	refs := make([]image.Ref, len(args))
	for i, arg := range args {
		refs[i] = image.ParseRef(arg)
	}
	return refs
}

// eachImage runs do for every argument. With several, a failure is reported and
// the others are still tried, as podman does.
func eachImage[T any](ctx context.Context, a *app, args []string, do func(image.Ref) (T, error)) (results []T, failure error) {
	for _, ref := range parseRefs(args) {
		result, err := do(ref)
		switch {
		case err == nil:
			results = append(results, result)
		case len(args) == 1 || ctx.Err() != nil:
			return nil, err
		default:
			a.reporter.Message(progress.Error, progress.Printable(err.Error()+adviceFor(err)))
		}
	}
	if failed := len(args) - len(results); failed > 0 {
		failure = fmt.Errorf("%d of %d images failed", failed, len(args))
	}
	return results, failure
}

// reportEach is report for a command that takes one image or several. Its JSON
// is a list only if there were several.
func reportEach[T any](a *app, several bool, results []T, text func(io.Writer, T)) error {
	if !several && len(results) == 1 {
		return report(a, results[0], func(w io.Writer) { text(w, results[0]) })
	}
	if !several {
		return nil
	}
	return report(a, append([]T{}, results...), func(w io.Writer) {
		for _, result := range results {
			text(w, result)
		}
	})
}

// A digestFile is the value of --digestfile.
type digestFile struct {
	path string
	// others are the files that the command reads or writes besides.
	others []image.Ref
	opts   engine.OpenOptions
}

func (f *digestFile) flag(cmd *cobra.Command) {
	cmd.Flags().Var(&flagValue{kind: "FILE", set: func(path string) error {
		f.path = path
		return notEmpty(path)
	}}, "digestfile", "write the image's digest to this file")
}

// prepare refuses, before the work is done, a file that cannot or must not be written.
func (f *digestFile) prepare(ctx context.Context, e *engine.Engine, opts engine.OpenOptions, others ...string) error {
	if f.path == "" {
		return nil
	}
	f.opts, f.others = opts, parseRefs(others)
	if err := e.CheckOutput(ctx, image.Ref{Location: f.path}, opts, f.others...); err != nil || disk.OutputDir(f.path, "") == "" {
		return err
	}
	trial, err := disk.NewOutput(f.path)
	if err == nil {
		trial.Discard()
	}
	return err
}

// write puts one digest on each line. Like podman, it does not end the last.
func (f *digestFile) write(ctx context.Context, e *engine.Engine, digests ...digest.Digest) error {
	if f.path == "" {
		return nil
	}
	// By now the command's own output exists too.
	if err := e.CheckOutput(ctx, image.Ref{Location: f.path}, f.opts, f.others...); err != nil {
		return err
	}
	var lines []string
	for _, d := range digests {
		lines = append(lines, d.String())
	}
	out, err := disk.NewOutput(f.path)
	if err != nil {
		return err
	}
	defer out.Discard()
	if _, err := io.WriteString(out, strings.Join(lines, "\n")); err != nil {
		return err
	}
	return out.Commit()
}

func digestsOf[T any](results []T, of func(T) digest.Digest) (digests []digest.Digest) {
	for _, result := range results {
		digests = append(digests, of(result))
	}
	return digests
}

func addedDigest(added engine.Added) digest.Digest { return added.Digest }

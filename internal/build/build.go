// Package build owns the making of images: it has buildah, podman or docker run
// a Containerfile, opens what they made, and adds what a VM boots from.
package build

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// Builder is a program that runs Containerfiles.
type Builder string

// The builders.
const (
	AnyBuilder Builder = "auto"
	Buildah    Builder = "buildah"
	Podman     Builder = "podman"
	Docker     Builder = "docker"
)

var builders = []Builder{Buildah, Podman, Docker}

// find returns b, or for AnyBuilder the best builder that is installed.
func (b Builder) find() (Builder, error) {
	for _, candidate := range builders {
		if _, err := exec.LookPath(string(candidate)); err == nil && (b == AnyBuilder || b == candidate) {
			return candidate, nil
		}
	}
	if b != AnyBuilder {
		return "", fmt.Errorf("%s %w", b, ErrNoBuilder)
	}
	return "", errors.New("no builder is on PATH; install buildah (or podman, or docker)")
}

// Recipe says what to build.
type Recipe struct {
	Builder Builder
	Context string // a directory
	// File is the Containerfile; if empty, that or the Dockerfile in Context.
	File string
	// Args go to the builder's build command as they are.
	Args []string
	// Output receives all that the builder prints. If it is nil, only the last
	// line of a failed build is kept.
	Output io.Writer
}

// Resolve fills in the builder and the file, or says why there are none.
func (r Recipe) Resolve() (_ Recipe, err error) {
	if r.Builder, err = r.Builder.find(); err != nil {
		return r, err
	}
	// An absolute path is taken neither for a flag nor for a URL.
	if r.Context, err = filepath.Abs(r.Context); err != nil {
		return r, err
	}
	if info, err := os.Stat(r.Context); err != nil || !info.IsDir() {
		return r, fmt.Errorf("the context %s is not a directory", r.Context)
	}
	if r.File != "" {
		if _, err := os.Stat(r.File); err != nil {
			return r, err
		}
		r.File, err = filepath.Abs(r.File)
		return r, err
	}
	// docker does not look for a Containerfile by itself.
	for _, name := range []string{"Containerfile", "Dockerfile"} {
		r.File = filepath.Join(r.Context, name)
		if _, err := os.Stat(r.File); err == nil {
			return r, nil
		}
	}
	return r, fmt.Errorf("%s has no Containerfile or Dockerfile; name one with -f", r.Context)
}

// Run builds a resolved recipe and opens the result, which the caller closes
// before it removes the empty directory work.
func Run(ctx context.Context, r Recipe, work string, scratch image.Scratch) (*image.Image, error) {
	idFile := filepath.Join(work, "id")
	args := []string{"build", "--iidfile", idFile, "--file", r.File}
	if r.Builder == Buildah {
		args = append(args, "--layers") // cache each step, as the others do
	}
	if err := run(ctx, command(ctx, string(r.Builder), slices.Concat(args, r.Args, []string{r.Context})...), r.Output); err != nil {
		return nil, err
	}
	text, _ := os.ReadFile(idFile)
	id := digest.NewDigestFromEncoded(digest.SHA256, strings.TrimPrefix(strings.TrimSpace(string(text)), "sha256:"))
	if image.CheckDigest(id) != nil {
		return nil, fmt.Errorf("%s reported no image ID", r.Builder)
	}
	img, err := r.Builder.open(ctx, id, work, scratch)
	if err != nil {
		return nil, fmt.Errorf("read image %s from %s: %w", image.Short(id), r.Builder, err)
	}
	// Builders copy their base image's annotations, but a shipped disk or kernel
	// is not that of the image built on top of it.
	return withLoose(img, nil)
}

// command is a program that is asked to clean up when ctx ends, and killed if
// that takes it long.
func command(ctx context.Context, program string, args ...string) *exec.Cmd {
	progress.Debugf(ctx, "running %s %q", program, args)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append(os.Environ(), podman.NoIDMapsVariable+"=") // a builder does have a use for them
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	cmd.WaitDelay = 800 * time.Millisecond
	return cmd
}

// run sends cmd's output to output, which may be nil, and fails with its last line.
func run(ctx context.Context, cmd *exec.Cmd, output io.Writer) error {
	var end tail
	if cmd.Stdout = &end; output != nil {
		cmd.Stdout = io.MultiWriter(&end, output)
	}
	cmd.Stderr = cmd.Stdout
	err := cmd.Run()
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err == nil || errors.Is(err, exec.ErrWaitDelay):
		return nil
	}
	last := bytes.TrimSpace(end)
	return fmt.Errorf("%s failed (%w): %q", filepath.Base(cmd.Path), err, last[bytes.LastIndexByte(last, '\n')+1:])
}

// tail keeps the end of what is written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	const keep = 500
	*t = append(*t, p...)
	*t = slices.Delete(*t, 0, max(len(*t)-keep, 0))
	return len(p), nil
}

// ErrNoBuilder says that the chosen builder is not installed.
var ErrNoBuilder = errors.New("is not on PATH")

package engine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// OpenOptions says how to read a reference.
type OpenOptions struct {
	Platform image.Platform
	// Registry says how to reach registries.
	Registry registry.Options
	// Policy is a containers-policy.json to use in place of the machine's.
	Policy string
	// Scratch is on the filesystem of whatever is being made of the image.
	Scratch image.Scratch
}

// OpenImage opens a name, digest or digest prefix in the store, a skopeo-style
// reference, or a path to an archive or layout. Close the image after use.
func (e *Engine) OpenImage(ctx context.Context, reference string, opts OpenOptions) (*image.Image, error) {
	ref := image.ParseRef(reference)
	if ref.Transport == image.NoTransport {
		img, err := e.storedImage(ctx, reference)
		switch {
		case !isPath(reference):
			return img, err
		case err == nil:
			return nil, fmt.Errorf("%q is both a file and an image in the store; write ./%s for the file, or %s for the image",
				reference, reference, image.Short(img.Digest()))
		}
		ref = fileRef(reference)
	}
	img, err := e.openRef(ctx, ref, opts)
	if missing, ok := errors.AsType[*os.PathError](err); ok && missing.Path == ref.Location {
		err = missing.Err
	}
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", reference, err)
	}
	return img, nil
}

func (e *Engine) openRef(ctx context.Context, ref image.Ref, opts OpenOptions) (*image.Image, error) {
	switch ref.Transport {
	case image.Registry:
		return e.openFromRegistry(ctx, ref, opts)
	case image.OSTree:
		return e.openOSTreeImage(ctx, ref, opts)
	case image.ContainersStorage:
		loc, name, err := podman.ParseRef(ref.Location)
		if err != nil {
			return nil, err
		}
		return podman.OpenImage(ctx, loc, name)
	}
	return image.Open(ctx, ref, opts.Platform, opts.Scratch)
}

func (e *Engine) storedImage(ctx context.Context, reference string) (*image.Image, error) {
	notFound := fmt.Errorf("image %q is %w, and no file has that name", reference, store.ErrNotFound)
	if spelledAsPath(reference) {
		return nil, notFound
	}
	st, err := e.ExistingStore(ctx)
	if err != nil {
		return nil, err
	}
	if st == nil {
		return nil, notFound
	}
	img, err := st.Image(ctx, reference)
	if errors.Is(err, store.ErrNotFound) {
		return nil, fmt.Errorf("%w; `sheaf ls` shows what is there", notFound)
	}
	return img, err
}

// isPath reports whether text without a transport means an archive or a layout:
// it is spelled as a path, or there is one by that name.
func isPath(reference string) bool {
	if spelledAsPath(reference) {
		return true
	}
	info, err := os.Stat(reference)
	if err == nil && info.IsDir() {
		_, err = os.Stat(filepath.Join(reference, v1.ImageIndexFile))
	}
	return err == nil
}

func spelledAsPath(reference string) bool {
	return reference == "-" || strings.HasPrefix(reference, "/") || strings.HasPrefix(reference, ".")
}

func fileRef(path string) image.Ref {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return image.Ref{Transport: image.OCILayout, Location: path}
	}
	return image.Ref{Transport: image.OCIArchive, Location: path}
}

package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// Saved says what was written of one image.
type Saved struct {
	Output string `json:"output"`
	// Digest is the manifest's in the output.
	Digest digest.Digest `json:"digest"`
	// DigestChanged says that layers had to be recompressed.
	DigestChanged bool `json:"digest_changed"`
}

// Save writes images to an OCI archive, or to an oci:, oci-archive:, docker-archive:
// or containers-storage: destination; "-" is standard output.
func (e *Engine) Save(ctx context.Context, refs []image.Ref, dest image.Ref, opts OpenOptions) ([]Saved, error) {
	toPodman := dest.Transport == image.ContainersStorage
	if len(refs) > 1 && (dest.Name != "" || toPodman) {
		return nil, fmt.Errorf("save to %s: %w", dest, ErrNameForSeveral)
	}
	output := dest.Location
	if toPodman {
		output = ""
	}
	r := e.resolver(ctx, opts, output)
	var opened []*resolve.Opened
	for _, ref := range refs {
		img, err := r.Read(ctx, ref, resolve.StoreOrFile)
		if err != nil {
			return nil, err
		}
		defer img.Close()
		opened = append(opened, img)
	}
	return e.write(ctx, r, opened, refs, dest, false)
}

// write is Save for images that have been opened from refs.
func (e *Engine) write(ctx context.Context, r *resolve.Resolver, opened []*resolve.Opened, refs []image.Ref, dest image.Ref, preserveDigests bool) ([]Saved, error) {
	var images []image.Named
	for _, img := range opened {
		named := dest
		if len(img.Names) > 0 && image.CheckName(img.Names[0]) == nil {
			named.Name = cmp.Or(dest.Name, img.Names[0])
		}
		if err := e.CheckOutput(ctx, named, r.Options, refs...); err != nil {
			return nil, err
		}
		images = append(images, image.Named{Image: img.Image, Name: named.Name})
	}
	var err error
	written := []digest.Digest{images[0].Digest()}
	if dest.Transport == image.ContainersStorage {
		err = writeToPodman(ctx, images[0], dest, r.Scratch)
	} else {
		written, err = image.WriteAll(ctx, images, dest, image.WriteOptions{PreserveDigests: preserveDigests, Scratch: r.Scratch})
	}
	if err != nil {
		return nil, fmt.Errorf("save to %s: %w", dest, err)
	}
	saved := make([]Saved, len(images))
	for i, img := range images {
		saved[i] = Saved{dest.String(), written[i], warnIfRecompressed(ctx, img.Image, written[i])}
	}
	return saved, nil
}

func writeToPodman(ctx context.Context, img image.Named, dest image.Ref, scratch image.Scratch) error {
	loc, name, err := podman.ParseRef(dest.Location)
	if err != nil {
		return err
	}
	if name = cmp.Or(name, img.Name); name == "" {
		return errors.New("the image has no name, so write one after the colon")
	}
	return podman.Import(ctx, loc, img.Image, []string{name}, scratch)
}

// ErrRecompressed stands in a message for the reason why an image left under another digest.
var ErrRecompressed = errors.New("some of its compressed layers are not kept, so they were recompressed")

// warnIfRecompressed reports whether img was written under another digest than its own.
func warnIfRecompressed(ctx context.Context, img *image.Image, written digest.Digest) bool {
	if written == img.Digest() {
		return false
	}
	lost := ""
	if len(img.AttachmentList()) > 0 {
		lost = ", and its signatures, which are for the old digest, were left out"
	}
	progress.Warnf(ctx, "%s: %v and its digest changed from %s to %s%s", img, ErrRecompressed, img.Digest(), written, lost)
	return true
}

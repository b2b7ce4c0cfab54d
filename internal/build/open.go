package build

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// open reads a built image in the builder's own storage, where its files can be
// reflinked, or else has the builder export it into work.
func (b Builder) open(ctx context.Context, id digest.Digest, work string, scratch image.Scratch) (*image.Image, error) {
	// Outside its user namespace, a rootless builder's files are not ours to read.
	if b != Docker && podman.Built && os.Geteuid() == 0 {
		img, err := b.openInPlace(ctx, id)
		if err == nil || ctx.Err() != nil {
			return img, err
		}
		progress.Infof(ctx, "copying the image, since %s's storage cannot be read in place: %v", b, err)
	}
	const name = "image"
	args := []string{"save", "--output", name, id.Encoded()}
	if b == Buildah {
		args = []string{"push", "--quiet", id.Encoded(), "oci:" + name}
	}
	cmd := command(ctx, string(b), args...)
	cmd.Dir = work // whose path may hold a colon, which a reference cannot
	if err := run(ctx, cmd, nil); err != nil {
		return nil, err
	}
	return image.Open(ctx, image.Ref{Location: filepath.Join(work, name)}, image.Platform{}, scratch)
}

func (b Builder) openInPlace(ctx context.Context, id digest.Digest) (*image.Image, error) {
	args := []string{"info"}
	if b == Podman {
		args = append(args, "--format", "json")
	}
	out, err := command(ctx, string(b), args...).Output()
	if err != nil {
		return nil, err
	}
	// The two spell these alike, apart from case.
	var info struct {
		Store struct{ GraphDriverName, GraphRoot, RunRoot string }
	}
	if json.Unmarshal(out, &info) != nil || info.Store.GraphRoot == "" {
		return nil, errors.New("it does not say where that is")
	}
	return podman.OpenByID(ctx, podman.Location{Driver: info.Store.GraphDriverName, Root: info.Store.GraphRoot, RunRoot: info.Store.RunRoot}, id)
}

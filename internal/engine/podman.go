package engine

import (
	"context"
	"errors"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/view/podman"
)

func init() {
	transports[image.ContainersStorage] = openFromPodman
	registerDeltaBase(FromContainerStorage, func(ctx context.Context, _ *Engine, dir string, id digest.Digest) (delta.Base, error) {
		if id == "" {
			return delta.Base{}, errors.New("the delta does not state the ID of its old image; name that with --from containers-storage:NAME")
		}
		img, err := podman.OpenByID(ctx, podman.Location{Root: dir}, id)
		return delta.Base{Image: img}, err
	})
	importToContainerStorage = func(ctx context.Context, e *Engine, dir string, img *image.Image, name string) error {
		return podman.Import(ctx, podman.Location{Root: dir}, img, strings.Fields(name), e.scratchIn(dir))
	}
}

func openFromPodman(ctx context.Context, _ *Engine, ref image.Ref, _ OpenOptions) (*image.Image, error) {
	loc, name, err := podman.ParseRef(ref.Location)
	if err != nil {
		return nil, err
	}
	return podman.OpenImage(ctx, loc, name)
}

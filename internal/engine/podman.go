package engine

import (
	"context"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/view/podman"
)

func init() { transports[image.ContainersStorage] = openFromPodman }

func openFromPodman(ctx context.Context, _ *Engine, ref image.Ref, _ OpenOptions) (*image.Image, error) {
	loc, name, err := podman.ParseRef(ref.Location)
	if err != nil {
		return nil, err
	}
	return podman.OpenImage(ctx, loc, name)
}

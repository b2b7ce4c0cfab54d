package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/layerparse"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// checkParses restores the blob of each of layers. users are by diff_id.
func (c *checker) checkParses(ctx context.Context, users map[digest.Digest][]Record, layers []image.Layer) error {
	stored := &image.Image{Layers: layers, Source: c.store.Source()}
	layers = stored.DistinctBlobs()
	if c.Parses = len(layers); c.Parses == 0 {
		return nil
	}
	task := progress.Start(ctx, "check parses", image.TotalSize(layers))
	defer task.Done()
	workers, failures := c.store.scratch.Workers(), make([]error, len(layers))
	err := image.EachLayer(ctx, layers, min(workers, image.ParsesAtOnce), func(ctx context.Context, i int, l image.Layer) error {
		failures[i] = stored.Restore(ctx, progress.Writer(task, io.Discard), l, workers)
		return context.Cause(ctx)
	})
	for i, l := range layers {
		if failures[i] == nil {
			continue
		}
		c.note("parse", string(l.Digest), fmt.Errorf("blob %s cannot be restored: %w", image.Short(l.Digest), failures[i]), l.Digest, users[l.DiffID]...)
		if !errors.Is(failures[i], fs.ErrPermission) && !errors.Is(failures[i], layerparse.ErrVersion) {
			c.badParses = append(c.badParses, l)
		}
	}
	return err
}

// mendParses makes anew those of the damaged parses that are img's, from blobs
// that its source has. The damaged ones stay until then, so that fsck still says
// what is lost.
func (s *Store) mendParses(ctx context.Context, img *image.Image, damaged []image.Layer) error {
	layers := slices.DeleteFunc(img.DistinctBlobs(), func(l image.Layer) bool {
		return !slices.ContainsFunc(damaged, func(bad image.Layer) bool { return bad.Digest == l.Digest })
	})
	defer img.Close()
	proved, err := s.prove(ctx, img, layers)
	if err == nil && len(proved) < len(layers) {
		err = errors.New("a parse could not be made again")
	}
	return err
}

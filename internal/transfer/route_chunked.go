package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/format/chunked"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// chunkPlans holds, by diff_id, the layers that are cheaper to fetch in parts.
type chunkPlans struct {
	store  *store.Store
	remote *registry.Remote
	layers map[digest.Digest]partialLayer
}

type partialLayer struct {
	chunked.Plan
	// key names the fetched ranges among the store's downloads.
	key digest.Digest
	// newBytes is the size of the files that the pool lacks.
	newBytes int64
}

// byChunks fetches parts of the zstd:chunked layers and the others whole, if
// that costs less than limit.
func (p *planner) byChunks(ctx context.Context, limit int64) (route, bool) {
	if p.chunks == nil && !p.planChunks(ctx, limit) || len(p.chunks.layers) == 0 {
		return route{}, false
	}
	whole := map[digest.Digest]bool{}
	src := p.routeSource(image.Source{BlobSource: image.Blobs{}, Tar: p.chunks.Tar}, whole)
	r := route{Plan: Plan{Route: RouteChunked, Download: p.remaining(p.loose...)}, work: p.layerWork(storeWork+unpackWork) + p.restoring()}
	for _, blob := range p.img.Loose {
		whole[blob.Digest] = true
	}
	for _, l := range p.layers {
		if part, ok := p.chunks.layers[l.DiffID]; ok {
			r.Download += max(part.Download()-p.store.Downloads().PartialSize(part.key), 0)
			r.Disk += part.newBytes
		} else {
			whole[l.Digest] = true
			r.Download += p.remaining(l.Descriptor)
			r.Disk += unpackedSize([]image.Layer{l})
		}
	}
	r.Disk += r.Download
	r.take = func(ctx context.Context) error {
		err := p.add(ctx, src)
		for _, part := range p.chunks.layers {
			p.drops = append(p.drops, func() { p.store.Downloads().Drop(part.key) })
		}
		p.chunks = &chunkPlans{}
		return err
	}
	return r, r.Download < limit
}

// planChunks reads the tables of contents, unless even they would cost more
// than limit, and reports whether it did.
func (p *planner) planChunks(ctx context.Context, limit int64) bool {
	layouts := map[digest.Digest]chunked.Layout{}
	least := p.remaining(p.loose...)
	for _, l := range p.layers {
		layout, err := chunked.Locate(l.Annotations, l.Size)
		if overhead := layout.TOC.Length + layout.Framing.Length; err == nil && overhead < p.remaining(l.Descriptor) {
			layouts[l.DiffID], least = layout, least+overhead
			continue
		}
		if least += p.remaining(l.Descriptor); err != nil && !errors.Is(err, chunked.ErrNotChunked) {
			progress.Warnf(ctx, "layer %s will be fetched whole: %v", l, err)
		}
	}
	if len(layouts) == 0 || least >= limit {
		return false
	}
	p.chunks = &chunkPlans{p.store, p.remote, map[digest.Digest]partialLayer{}}
	tocs, err := p.readTOCs(ctx, layouts)
	var held *heldFiles
	if err == nil {
		held, err = findHeldFiles(ctx, p.store, p.records, tocs)
	}
	if err != nil {
		progress.Warnf(ctx, "zstd:chunked layers will be fetched whole: %v", err)
		return true
	}
	for i, toc := range tocs {
		if toc == nil {
			continue
		}
		l, part, reused := p.layers[i], partialLayer{}, false
		part.Plan = toc.Plan(func(f chunked.File) chunked.Opener {
			open := held.find(ctx, f)
			if reused = reused || open != nil; open == nil {
				part.newBytes = min(part.newBytes+min(f.Size, maxGuess), maxGuess)
			}
			return open
		})
		part.key = digest.FromString(fmt.Sprint(l.Digest, part.Ranges))
		if reused && part.Download() < p.remaining(l.Descriptor) {
			p.chunks.layers[l.DiffID] = part
		}
	}
	return true
}

// maxGuess keeps sums of the sizes that a table states from overflowing.
const maxGuess = 1 << 48

// readTOCs returns a table, or nil, for each of p.layers.
func (p *planner) readTOCs(ctx context.Context, layouts map[digest.Digest]chunked.Layout) ([]*chunked.TOC, error) {
	tocs := make([]*chunked.TOC, len(p.layers))
	read := func(i int) (err error) {
		l := p.layers[i]
		tocs[i], err = layouts[l.DiffID].ReadTOC(func(r chunked.Range) (io.ReadCloser, error) {
			return p.remote.Range(ctx, l.Descriptor, r.Offset, r.Length)
		})
		if err == nil || ctx.Err() != nil || errors.Is(err, registry.ErrNoRanges) {
			return err
		}
		progress.Warnf(ctx, "layer %s will be fetched whole: %v", l, err)
		return nil
	}
	var group errgroup.Group
	group.SetLimit(connections)
	for i, l := range p.layers {
		if _, ok := layouts[l.DiffID]; !ok {
			continue
		}
		// One request goes alone, to learn whether the registry serves ranges.
		if i == slices.IndexFunc(p.layers, func(l image.Layer) bool { return layouts[l.DiffID] != chunked.Layout{} }) {
			if err := read(i); err != nil {
				return nil, err
			}
		} else {
			group.Go(func() error { return read(i) })
		}
	}
	return tocs, group.Wait()
}

// Tar assembles a layer from its fetched ranges and the files that the pool has.
func (c *chunkPlans) Tar(ctx context.Context, l image.Layer) (io.ReadCloser, error) {
	part, ok := c.layers[l.DiffID]
	if !ok {
		return nil, image.NoBlob(l.Digest)
	}
	kept, err := c.store.Downloads().OpenPartial(part.key)
	if err != nil {
		return nil, err
	}
	return image.Pipe(ctx, func(ctx context.Context, w io.Writer) error {
		defer kept.Close()
		return part.Assemble(w, func(want chunked.Range) (io.ReadCloser, error) {
			return kept.Next(want.Length, func(skip int64) (io.ReadCloser, error) {
				return c.remote.Range(ctx, l.Descriptor, want.Offset+skip, want.Length-skip)
			})
		})
	}), nil
}

package transfer

import (
	"context"
	"io"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/chunked"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/tree"
)

// heldFiles finds the pool's files by the SHA-256 that zstd:chunked knows them
// by. The pool has no such index, and needs none: only files of a wanted size
// are hashed. So any image is a source, however it was compressed, and a
// damaged file is never one.
type heldFiles struct {
	unhashed map[int64][]tree.Body
	hashed   map[digest.Digest]tree.Body
}

func findHeldFiles(ctx context.Context, s *store.Store, records []store.Record, tocs []*chunked.TOC) (*heldFiles, error) {
	h := &heldFiles{map[int64][]tree.Body{}, map[digest.Digest]tree.Body{}}
	for _, toc := range tocs {
		if toc != nil {
			for _, f := range toc.Files {
				h.unhashed[f.Size] = nil
			}
		}
	}
	seenLayers, seenObjects := map[digest.Digest]bool{}, map[string]bool{}
	for _, record := range records {
		img, err := image.Load(ctx, s, record.Descriptor)
		if err != nil {
			progress.Debugf(ctx, "taking no files from %s: %v", record, err)
			continue
		}
		for _, l := range img.Layers {
			if seenLayers[l.DiffID] {
				continue
			}
			seenLayers[l.DiffID] = true
			entries, err := s.Pool().Entries(ctx, l.DiffID)
			if err != nil {
				progress.Debugf(ctx, "taking no files from layer %s: %v", l, err)
			}
			for _, e := range entries {
				if e.Inode != nil && e.Inode.Body != nil {
					h.offer(e.Inode.Body, seenObjects)
				}
			}
		}
	}
	return h, context.Cause(ctx)
}

func (h *heldFiles) offer(body tree.Body, seen map[string]bool) {
	bodies, wanted := h.unhashed[body.Size()]
	if !wanted {
		return
	}
	if object, ok := body.(tree.Object); ok {
		if seen[object.Path()] {
			return
		}
		seen[object.Path()] = true
	}
	h.unhashed[body.Size()] = append(bodies, body)
}

// find returns nil unless the pool has f. It tries the newest images first.
func (h *heldFiles) find(ctx context.Context, f chunked.File) chunked.Opener {
	for h.hashed[f.Digest] == nil && len(h.unhashed[f.Size]) > 0 && ctx.Err() == nil {
		bodies := h.unhashed[f.Size]
		body := bodies[len(bodies)-1]
		h.unhashed[f.Size] = bodies[:len(bodies)-1]
		if d, err := hashBody(ctx, body); err == nil {
			h.hashed[d] = body
		}
	}
	body := h.hashed[f.Digest]
	if body == nil {
		return nil
	}
	return func() (io.ReadCloser, error) { return body.Open() }
}

func hashBody(ctx context.Context, body tree.Body) (digest.Digest, error) {
	f, err := body.Open()
	if err != nil {
		return "", err
	}
	defer f.Close()
	return digest.SHA256.FromReader(progress.Reader(ctx, nil, io.NewSectionReader(f, 0, body.Size())))
}

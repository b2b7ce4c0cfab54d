package transfer

import (
	"cmp"
	"context"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// payloads is the source of a chain's blobs. It downloads ahead of the codec,
// so that the link and the cores work at once, into files that a later run can
// resume.
type payloads struct {
	// other has the blobs that are not downloaded ahead.
	other image.Source
	// downloads each run once, for whoever asks first.
	downloads map[digest.Digest]func() (*os.File, error)
	order     []digest.Digest

	cancel context.CancelFunc
	task   progress.Task
}

func (p *planner) newPayloads(ctx context.Context, hops []hop) *payloads {
	known := image.Blobs{p.img.Digest(): p.img.RawManifest, p.img.ID(): p.img.RawConfig}
	ps := &payloads{other: firstSource{known, p.remote}, downloads: map[digest.Digest]func() (*os.File, error){}}
	ctx, ps.cancel = context.WithCancel(ctx)
	own := blobsOf(p.img)
	var total int64
	for _, h := range hops {
		// The store starts with the largest layers, which have the largest payloads.
		for _, desc := range slices.SortedStableFunc(slices.Values(h.payloads), func(a, b v1.Descriptor) int { return cmp.Compare(b.Size, a.Size) }) {
			// store.Add holds the lock on the image's own blobs, and fetches them itself.
			if ps.downloads[desc.Digest] != nil || slices.ContainsFunc(own, func(d v1.Descriptor) bool { return d.Digest == desc.Digest }) {
				continue
			}
			ps.downloads[desc.Digest] = sync.OnceValues(func() (*os.File, error) {
				if ctx.Err() != nil {
					return nil, context.Cause(ctx)
				}
				return p.store.Download(ctx, p.remote, desc, ps.task)
			})
			ps.order, total = append(ps.order, desc.Digest), total+desc.Size
		}
	}
	p.downloads = append(p.downloads, ps.order...)
	ps.task = progress.Start(ctx, "download "+progress.Count(len(hops), "delta"), total)
	return ps
}

// prefetch uses two connections: one alone would idle between blobs, and more
// would delay the blob that the codec is waiting for.
func (ps *payloads) prefetch() {
	queue := make(chan digest.Digest, len(ps.order))
	for _, d := range ps.order {
		queue <- d
	}
	close(queue)
	for range 2 {
		go func() {
			for d := range queue {
				if _, err := ps.downloads[d](); err != nil {
					return // Blob will report it.
				}
			}
		}()
	}
}

func (ps *payloads) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	download, ok := ps.downloads[desc.Digest]
	if !ok {
		return ps.other.Blob(ctx, desc)
	}
	// The download is shared, so a caller that gives up only stops waiting.
	done := make(chan struct{})
	go func() {
		defer close(done)
		_, _ = download()
	}()
	select {
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case <-done:
	}
	file, err := download()
	if err != nil {
		return nil, err
	}
	return tree.Section{In: file, Length: desc.Size}.Open()
}

func (ps *payloads) close() {
	ps.cancel()
	// Each download is now over, or ends at once, or never starts.
	for _, download := range ps.downloads {
		if file, err := download(); err == nil {
			_ = file.Close() // It was only read.
		}
	}
	ps.task.Done()
}

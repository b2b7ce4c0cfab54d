package download

import (
	"context"
	"io"
	"os"
	"sync"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// A Queue is the source of a delta's blobs. It downloads ahead of the codec, so
// that the link and the cores work at once.
type Queue struct {
	dir Dir
	// other has the blobs that are not in the queue.
	other image.BlobSource
	// downloads each run once, for whoever asks first.
	downloads map[digest.Digest]func() (*os.File, error)
	order     []digest.Digest

	cancel context.CancelFunc
	task   progress.Task
}

// Queue prepares to download blobs from src, in order. The label names them in
// the progress display. Close the queue after use.
func (d Dir) Queue(ctx context.Context, label string, src image.Source, blobs []v1.Descriptor) *Queue {
	q := &Queue{dir: d, other: src, downloads: map[digest.Digest]func() (*os.File, error){}}
	ctx, q.cancel = context.WithCancel(ctx)
	var total int64
	for _, desc := range blobs {
		if q.downloads[desc.Digest] != nil {
			continue
		}
		q.downloads[desc.Digest] = sync.OnceValues(func() (*os.File, error) {
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
			return d.Fetch(ctx, src, desc, q.task)
		})
		q.order, total = append(q.order, desc.Digest), total+desc.Size
	}
	q.task = progress.Start(ctx, "download "+label, total)
	return q
}

// Start downloads without being asked. It uses two connections: one alone would
// idle between blobs, and more would delay the blob that the codec is waiting for.
func (q *Queue) Start() {
	queue := make(chan digest.Digest, len(q.order))
	for _, d := range q.order {
		queue <- d
	}
	close(queue)
	for range 2 {
		go func() {
			for d := range queue {
				if _, err := q.downloads[d](); err != nil {
					return // Blob will report it.
				}
			}
		}()
	}
}

// Blob implements image.BlobSource.
func (q *Queue) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	download, ok := q.downloads[desc.Digest]
	if !ok {
		return q.other.Blob(ctx, desc)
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

// Close stops the downloads. What has arrived stays for a later run, until Drop.
func (q *Queue) Close() error {
	q.cancel()
	// Each download is now over, or ends at once, or never starts.
	for _, download := range q.downloads {
		if file, err := download(); err == nil {
			_ = file.Close() // It was only read.
		}
	}
	q.task.Done()
	return nil
}

// Drop frees what the queue has downloaded.
func (q *Queue) Drop() {
	for _, blob := range q.order {
		q.dir.Drop(blob)
	}
}

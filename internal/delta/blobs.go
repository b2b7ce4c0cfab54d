package delta

import (
	"context"
	"io"
	"sync"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
)

// blobCache gives random access to the verified blobs of a source: in place if
// they are files, and else through scratch space. It is safe for concurrent use.
type blobCache struct {
	source  image.BlobSource
	scratch image.Scratch

	mu    sync.Mutex
	blobs map[digest.Digest]*cachedBlob
}

type cachedBlob struct {
	mu   sync.Mutex
	data *io.SectionReader
	file io.Closer
}

func newBlobCache(source image.BlobSource, scratch image.Scratch) *blobCache {
	return &blobCache{source: source, scratch: scratch, blobs: map[digest.Digest]*cachedBlob{}}
}

// get returns a blob, which stays valid until the cache is closed.
func (c *blobCache) get(ctx context.Context, desc v1.Descriptor) (*io.SectionReader, error) {
	c.mu.Lock()
	b := c.blobs[desc.Digest]
	if b == nil {
		b = &cachedBlob{}
		c.blobs[desc.Digest] = b
	}
	c.mu.Unlock()

	b.mu.Lock()
	defer b.mu.Unlock()
	if b.data == nil {
		var err error
		if b.data, b.file, err = image.OpenRandom(ctx, c.source, desc, c.scratch); err != nil {
			return nil, err
		}
	}
	return io.NewSectionReader(b.data, 0, b.data.Size()), nil
}

func (c *blobCache) Close() error {
	var files []io.Closer
	for _, b := range c.blobs {
		if b.file != nil {
			files = append(files, b.file)
		}
	}
	clear(c.blobs)
	return closeAll(files)
}

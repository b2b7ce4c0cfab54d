package transfer

import (
	"context"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/memory"
	"github.com/sheaf/sheaf/internal/progress"
)

// A memoryCheck keeps a search from choosing a delta that cannot be applied in
// the memory that there is.
type memoryCheck struct {
	budget *memory.Budget
	remote *registry.Remote
	// tooLarge tells, of the deltas that were looked at, which do not fit.
	tooLarge map[digest.Digest]bool
}

func newMemoryCheck(scratch image.Scratch, remote *registry.Remote) memoryCheck {
	return memoryCheck{scratch.Memory, remote, map[digest.Digest]bool{}}
}

// cheapest returns the cheapest chain that fits, or nil. Looking at a delta may
// take a request, so only those of a chain that would be chosen are looked at.
func (c memoryCheck) cheapest(ctx context.Context, s search, target digest.Digest, limit int64) ([]hop, error) {
	all := s.deltasTo
	s.deltasTo = func(version digest.Digest) ([]*delta.Manifest, error) {
		deltas, err := all(version)
		return slices.DeleteFunc(deltas, func(m *delta.Manifest) bool { return c.tooLarge[m.Descriptor.Digest] }), err
	}
	for {
		best, _, err := s.cheapest(target, limit)
		if !slices.ContainsFunc(best.hops, func(h hop) bool { return c.isTooLarge(ctx, h.Manifest) }) {
			return best.hops, err
		}
	}
}

// isTooLarge reports whether a delta needs more memory than there is, and says so once.
func (c memoryCheck) isTooLarge(ctx context.Context, m *delta.Manifest) bool {
	if _, known := c.tooLarge[m.Descriptor.Digest]; !known {
		err := m.CheckMemory(c.budget, func(blob v1.Descriptor) io.ReaderAt { return remoteBlob{ctx, c.remote, blob} })
		if err != nil {
			progress.Warnf(ctx, "passing over delta %s: %v", image.Short(m.Descriptor.Digest), err)
		}
		c.tooLarge[m.Descriptor.Digest] = err != nil
	}
	return c.tooLarge[m.Descriptor.Digest]
}

// A remoteBlob reads parts of a blob, each by a request of its own.
type remoteBlob struct {
	ctx    context.Context
	remote *registry.Remote
	blob   v1.Descriptor
}

func (b remoteBlob) ReadAt(p []byte, offset int64) (int, error) {
	part, err := b.remote.Range(b.ctx, b.blob, offset, int64(len(p)))
	if err != nil {
		return 0, err
	}
	defer part.Close()
	return io.ReadFull(part, p)
}

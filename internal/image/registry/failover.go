package registry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// firstOf asks each of repos in turn until one can give d. If none can, the
// error is that of the first.
func firstOf[T any](ctx context.Context, repos []*Repository, d digest.Digest, get func(*Repository) (T, error)) (T, error) {
	result, first := get(repos[0])
	for _, repo := range repos[1:] {
		if first == nil || ctx.Err() != nil || errors.Is(first, ErrNoRanges) {
			break
		}
		if found, err := get(repo); err == nil {
			return found, nil
		}
	}
	if errors.Is(first, fs.ErrNotExist) {
		first = fmt.Errorf("%w from %s", image.NoBlob(d), repos[0].Name())
	}
	return result, first
}

// Blob implements image.BlobSource.
func (r *Remote) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	return r.BlobFrom(ctx, desc, 0)
}

// BlobFrom opens a blob at an offset.
func (r *Remote) BlobFrom(ctx context.Context, desc v1.Descriptor, offset int64) (_ io.ReadCloser, err error) {
	if desc.Size, err = r.Size(ctx, desc); err != nil {
		return nil, err
	}
	return r.stream(ctx, desc.Digest, func(repo *Repository, read int64) (io.ReadCloser, error) {
		return repo.BlobFrom(ctx, desc, min(offset, desc.Size)+read)
	})
}

// Range reads a part of a blob, or fails with ErrNoRanges.
func (r *Remote) Range(ctx context.Context, desc v1.Descriptor, offset, length int64) (io.ReadCloser, error) {
	return r.stream(ctx, desc.Digest, func(repo *Repository, read int64) (io.ReadCloser, error) {
		return repo.Range(ctx, desc, offset+read, length-read)
	})
}

// Reject says that the bytes read of a blob were wrong. It reports whether there
// is a further endpoint, from which the blob then comes when it is read again.
// Only whoever reads a blob can tell: a damaged layer fails to unpack long before
// its digest is known.
func (r *Remote) Reject(ctx context.Context, d digest.Digest) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	at, served := r.served[d]
	if !served || at == len(r.repos)-1 || ctx.Err() != nil {
		return false
	}
	delete(r.served, d)
	r.rejected[d] = at + 1
	progress.Warnf(ctx, "blob %s from %s is of no use; trying %s", image.Short(d), r.repos[at].Name(), r.repos[at+1].Name())
	return true
}

// Checked gives the blobs to a reader that cannot start one again. Those of a mirror
// go by way of scratch space, so that one which is damaged can be taken from the next
// endpoint before any of it is passed on.
func (r *Remote) Checked(scratch image.Scratch) image.BlobSource {
	if len(r.repos) == 1 {
		return r
	}
	return image.BlobFunc(func(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
		for {
			whole, closer, err := image.OpenRandom(ctx, r, desc, scratch)
			if err == nil {
				return image.ReadCloser(whole, closer), nil
			}
			if disk.IsFull(err) || !r.Reject(ctx, desc.Digest) {
				return nil, err
			}
		}
	})
}

// stream opens a blob at the first endpoint that has it and has not been
// rejected. open is told how many bytes have been read from earlier ones.
func (r *Remote) stream(ctx context.Context, d digest.Digest, open func(repo *Repository, read int64) (io.ReadCloser, error)) (io.ReadCloser, error) {
	r.mu.Lock()
	f := &failover{ctx: ctx, blob: d, repos: r.repos[r.rejected[d]:], open: open}
	r.mu.Unlock()
	if err := f.connect(); err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.served == nil {
		r.served, r.rejected = map[digest.Digest]int{}, map[digest.Digest]int{}
	}
	r.served[d] = len(r.repos) - len(f.repos)
	return f, nil
}

// A failover is a stream that goes on at the next endpoint when one gives out.
type failover struct {
	ctx   context.Context
	blob  digest.Digest
	repos []*Repository // the one being read, then those behind it
	open  func(repo *Repository, read int64) (io.ReadCloser, error)
	body  io.ReadCloser
	read  int64
}

func (f *failover) connect() error {
	var last *Repository
	body, err := firstOf(f.ctx, f.repos, f.blob, func(repo *Repository) (io.ReadCloser, error) {
		last = repo
		return f.open(repo, f.read)
	})
	if err == nil {
		f.body, f.repos = body, f.repos[slices.Index(f.repos, last):]
	}
	return err
}

func (f *failover) Read(p []byte) (int, error) {
	for {
		n, err := f.body.Read(p)
		f.read += int64(n)
		if n > 0 || err == nil || err == io.EOF || len(f.repos) == 1 || f.ctx.Err() != nil {
			return n, err
		}
		_ = f.body.Close()
		f.repos = f.repos[1:]
		progress.Warnf(f.ctx, "%v; taking the rest of blob %s from %s", err, image.Short(f.blob), f.repos[0].Name())
		if f.connect() != nil {
			f.repos = f.repos[:1]
			return 0, err
		}
	}
}

func (f *failover) Close() error { return f.body.Close() }

package pool

import (
	"bytes"
	"context"
	"io"
	"os"
	"strings"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/progress"
)

// putUnlessTwin is put for a donor that may itself be an object of this pool,
// as the old version of a file is when a delta is imported. While the stream
// equals that twin nothing is written, so a large file that has not changed
// costs no write on any filesystem.
func (w *objectWriter) putUnlessTwin(ctx context.Context, r io.Reader, size int64, donor func() (*os.File, error)) (fsverity.Digest, error) {
	if donor == nil || size <= bufferSize {
		return w.put(ctx, r, size, donor)
	}
	twin, err := donor()
	if err != nil {
		return w.put(ctx, r, size, nil)
	}
	defer twin.Close()
	if !strings.HasPrefix(twin.Name(), w.txn.pool.ObjectsDir()+"/") {
		return w.put(ctx, r, size, donor)
	}
	fresh, held := buffers.Get().(*[bufferSize]byte), w.buffer
	defer buffers.Put(fresh)
	r = progress.Reader(ctx, nil, r)
	var same int64
	var chunk []byte // the first that differs
	for same < size && chunk == nil {
		next := fresh[:min(size-same, bufferSize)]
		if _, err := io.ReadFull(r, next); err != nil {
			return fsverity.Digest{}, err
		}
		if n, _ := twin.ReadAt(held[:len(next)], same); !bytes.Equal(next, held[:n]) {
			chunk = next
		} else {
			_, _ = w.hash.Write(next)
			same += int64(n)
		}
	}
	if d := w.hash.Finish(); same == size && w.txn.has(ctx, d, size) {
		return d, nil
	}
	return w.put(ctx, io.MultiReader(io.NewSectionReader(twin, 0, same), bytes.NewReader(chunk), r), size, nil)
}

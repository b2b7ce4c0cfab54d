// Package disk owns the view of an image as a disk: a whole EROFS filesystem
// whose data blocks are reflinks of the pool's objects. VMs share it as their
// read-only lower disk. Equal images give equal bytes.
package disk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/erofs"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// workers is set by the disk rather than the cores: nearly all the work is one
// small read from each file.
const workers = 8

// Options says what a filesystem is written for.
type Options struct {
	// Lower is for a VM, which lays an overlay over the filesystem: the image's
	// own whiteouts and overlay xattrs are escaped.
	Lower bool
	// Verify first reads every object against its digest, as a reflink does not.
	// It is for a file that leaves the store, and with that the reach of fsck.
	Verify bool
	// Guard keeps free space on the file's filesystem.
	Guard *disk.Guard
}

// Write fills the empty file out with the filesystem of t. It copies where it
// cannot reflink, and says so.
func Write(ctx context.Context, out *disk.File, t *tree.Tree, opts Options) error {
	filesystem, err := erofs.NewFilesystem(t.EROFS(), erofs.Options{OverlayLayer: opts.Lower})
	if err != nil {
		return err
	}
	if err := opts.Guard.Need(filesystem.Size() - filesystem.Placed()); err != nil {
		return err
	}
	if opts.Verify {
		if err := verify(ctx, t); err != nil {
			return err
		}
	}
	if err := out.Truncate(filesystem.Size()); err != nil {
		return err
	}
	w := &writer{ctx: ctx, file: out, guard: opts.Guard, task: progress.Start(ctx, "writing the EROFS filesystem", filesystem.Size())}
	defer w.task.Done()
	if err := filesystem.Write(ctx, w, workers); err != nil {
		return err
	}
	if why := w.noReflink.Load(); why != nil {
		progress.Infof(ctx, "copied %s of file content: %v", progress.Bytes(filesystem.Placed()), *why)
	}
	return nil
}

func verify(ctx context.Context, t *tree.Tree) error {
	seen := map[string]bool{}
	for path, n := range t.Walk() {
		object, ok := n.Body.(tree.Object)
		if !ok || seen[object.Path()] {
			continue
		}
		seen[object.Path()] = true
		if err := tree.Copy(ctx, io.Discard, object); err != nil {
			return fmt.Errorf("%q: %w", path, err)
		}
	}
	return nil
}

// writer is a file as an erofs.Output.
type writer struct {
	ctx       context.Context
	file      *disk.File
	guard     *disk.Guard
	task      progress.Task
	noReflink atomic.Pointer[error] // why not, once that is known
}

func (w *writer) WriteAt(p []byte, off int64) (int, error) {
	if err := w.guard.Spend(int64(len(p))); err != nil {
		return 0, err
	}
	defer w.task.Add(int64(len(p)))
	return w.file.WriteAt(p, off)
}

// poolFile is an open object.
type poolFile interface{ OSFile() *os.File }

func (w *writer) Place(off int64, src erofs.File, length int64) error {
	if object, ok := src.(poolFile); ok && w.noReflink.Load() == nil {
		err := w.file.CloneRange(off, object.OSFile(), 0, length)
		if !errors.Is(err, disk.ErrNoReflink) {
			w.task.Add(length)
			return err
		}
		w.noReflink.Store(&err)
	}
	return eachPiece(w.ctx, src, length, func(piece []byte, at int64) error {
		if bytes.Count(piece, []byte{0}) == len(piece) { // stays a hole
			w.task.Add(int64(len(piece)))
			return nil
		}
		_, err := w.WriteAt(piece, off+at)
		return err
	})
}

// eachPiece reads the first length bytes of src, a bounded piece at a time.
func eachPiece(ctx context.Context, src io.ReaderAt, length int64, fn func(piece []byte, at int64) error) error {
	buffer := make([]byte, min(length, 256<<10))
	for at := int64(0); at < length; at += int64(len(buffer)) {
		piece := buffer[:min(length-at, int64(len(buffer)))]
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err := erofs.ReadFull(src, piece, at); err != nil {
			return err
		}
		if err := fn(piece, at); err != nil {
			return err
		}
	}
	return nil
}

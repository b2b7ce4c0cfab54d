package dense

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/catalog"
	"github.com/sheaf/sheaf/internal/delta/dense/ostreetar"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

// A form is what the frames of a payload add up to.
type form int

const (
	formTar      form = iota // the layer itself
	formStripped             // what ostreetar restores it from
	forms
)

// stripLayers replaces each of the job's ostree layers by its stripped form, in
// a scratch file, and offers the old commit's objects as sources.
func (e *encoder) stripLayers(ctx context.Context, job *codec.EncodeJob) error {
	job.Layers = slices.Clone(job.Layers)
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(job.Jobs)
	for i := range job.Layers {
		group.Go(func() error { return e.strip(groupCtx, i, &job.Layers[i], job.TempDir) })
	}
	if err := group.Wait(); err != nil || job.OldCommit == "" || !slices.Contains(e.forms, formStripped) {
		return err
	}
	commit, err := ostreetar.ReadOldCommit(job.Files, job.OldCommit)
	if err != nil {
		progress.Debugf(ctx, "not using the old ostree commit: %v", err)
		return nil
	}
	job.Old, job.Files = sourcesWith(commit, slices.Concat(job.Old, job.Unsure)), ostreetar.WithMetadata(job.Files)
	return nil
}

// leastObject is the size from which a file is worth the 32 bytes that name its object.
const leastObject = 128

// sourcesWith returns the commit's metadata and those files that are sources. The
// others, such as those in /var, are replaced by their objects where they have one.
func sourcesWith(commit ostreetar.OldCommit, files []codec.OldFile) []codec.OldFile {
	sources := []codec.OldFile{commit.Metadata}
	for _, f := range files {
		if catalog.IsSource(f) {
			sources = append(sources, f)
		} else if object, ok := commit.AsObject(f); ok && f.Size >= leastObject {
			sources = append(sources, object)
		}
	}
	slices.SortFunc(sources, func(a, b codec.OldFile) int { return strings.Compare(a.Path, b.Path) })
	return sources
}

// strip leaves a layer as it is unless restoring it gives its diff_id.
func (e *encoder) strip(ctx context.Context, position int, layer *codec.Layer, dir string) error {
	if !ostreetar.HasObjects(layer.Members) {
		return nil
	}
	f, err := disk.Scratch(dir)
	if err != nil {
		return err
	}
	e.mu.Lock()
	e.files = append(e.files, f)
	e.mu.Unlock()
	members, err := ostreetar.Strip(cancelable{ctx, f}, layer.Tar, layer.Members)
	size, _ := f.Seek(0, io.SeekCurrent) // a regular file always knows
	stripped, proof := io.NewSectionReader(f, 0, size), layer.DiffID.Verifier()
	if err == nil {
		err = ostreetar.Restore(cancelable{ctx, proof}, stripped)
	}
	if err != nil && !errors.Is(err, ostreetar.ErrMalformed) {
		return err
	}
	if err != nil || !proof.Verified() {
		progress.Debugf(ctx, "layer %s has ostree objects in a form that is not understood", layer.DiffID)
		return nil
	}
	layer.Tar, layer.Members, e.forms[position] = stripped, members, formStripped
	return nil
}

// cancelable is a writer that fails once its context has ended.
type cancelable struct {
	ctx context.Context
	w   io.Writer
}

func (c cancelable) Write(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.w.Write(p)
}

// A restorer gives the layer whose stripped form the frames are. The order of
// its files is known only from all of them, so it keeps every frame until Close.
type restorer struct {
	*io.PipeReader
	ctx     context.Context
	stop    context.CancelFunc
	done    chan struct{}
	decoder *decoder
	frames  []frameInfo
	spools  []*spool
}

func (d *decoder) restore(ctx context.Context, position int, frames []frameInfo) io.ReadCloser {
	pipe, out := io.Pipe()
	r := &restorer{PipeReader: pipe, done: make(chan struct{}), decoder: d, frames: frames}
	r.ctx, r.stop = context.WithCancel(ctx)
	var size int64
	for i, f := range frames {
		r.spools, size = append(r.spools, d.want(frameID{position, i})), size+f.Size
	}
	go func() {
		defer close(r.done)
		err := ostreetar.Restore(out, io.NewSectionReader(r, 0, size))
		if errors.Is(err, ostreetar.ErrMalformed) {
			err = recipe.Damaged("%v", err)
		}
		out.CloseWithError(err)
	}()
	return r
}

// ReadAt reads the stripped form, within its size.
func (r *restorer) ReadAt(p []byte, offset int64) (done int, err error) {
	i, _ := slices.BinarySearchFunc(r.frames, offset, func(f frameInfo, offset int64) int {
		return cmp.Compare(f.Offset+f.Size-1, offset)
	})
	for ; done < len(p) && err == nil; i++ {
		if err := r.spools[i].wait(r.ctx); err != nil {
			return done, err
		}
		from := offset + int64(done) - r.frames[i].Offset
		var n int
		n, err = r.spools[i].file.ReadAt(p[done:][:min(int64(len(p)-done), r.frames[i].Size-from)], from)
		done += n
	}
	return done, err
}

func (r *restorer) Close() error {
	r.stop()
	_ = r.PipeReader.Close() // it cannot fail
	<-r.done
	for _, s := range r.spools {
		r.decoder.release(s)
	}
	r.spools = nil
	return nil
}

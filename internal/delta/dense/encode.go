package dense

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/compose"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

const (
	// createMemory is shared by the frames being encoded. One counts as
	// createBase and createFactor times the plain bytes of its largest file.
	createMemory             = 1200 << 20
	createBase, createFactor = 120 << 20, 8
)

// What EncodeJob.MaxApplyMemory can lead to. ErrClosedStreams is only reported.
var (
	ErrClosedStreams = errors.New("some compressed files were too large to open")
	ErrTooLarge      = errors.New("it is too large for a dense delta within that memory")
)

// An encoded frame waits in a scratch file until its layer's table is known.
type encoded struct {
	frameInfo
	needs  []int
	at     int64
	closed bool
	work   time.Duration
}

type encoder struct {
	*compose.Composer
	frames []encoded
	forms  []form // by layer

	mu      sync.Mutex
	scratch *disk.File
	end     int64
	files   []io.Closer
}

// Encode implements codec.Codec. A stream counts only once its parse has been
// decoded again and has given its bytes.
func (c Codec) Encode(ctx context.Context, job codec.EncodeJob) (codec.Report, error) {
	version := cmp.Or(c.Version, LatestVersion)
	if version < 1 || version > LatestVersion {
		return codec.Report{}, fmt.Errorf("there is no dense format version %d; the latest is %d", version, LatestVersion)
	}
	memory, err := frameMemory(job.MaxApplyMemory)
	if err != nil {
		return codec.Report{}, err
	}
	defer job.Memory.Expect(createMemory + createMemory/4)()
	e := &encoder{forms: make([]form, len(job.Layers))}
	defer e.close()
	if version >= 2 {
		if err := e.stripLayers(ctx, &job); err != nil {
			return codec.Report{}, err
		}
	}
	if e.Composer, err = compose.New(ctx, job, version, memory); err != nil {
		return codec.Report{}, err
	}
	if e.scratch, err = disk.Scratch(job.TempDir); err != nil {
		return codec.Report{}, err
	}
	e.files = append(e.files, e.scratch)
	if err := e.encodeAll(ctx, job.Jobs); err != nil {
		return codec.Report{}, err
	}
	if slices.ContainsFunc(e.frames, func(f encoded) bool { return f.closed }) {
		progress.Infof(ctx, "%v", ErrClosedStreams)
	}
	return codec.Report{Demand: e.demand()}, e.write(job.Layers, version, memory)
}

func (e *encoder) close() {
	for _, f := range e.files {
		_ = f.Close() // its content is no longer wanted
	}
}

func (e *encoder) encodeAll(ctx context.Context, jobs int) error {
	e.frames = make([]encoded, len(e.Frames))
	order := make([]int, len(e.Frames))
	var total int64
	for i, f := range e.Frames {
		order[i], total = i, total+f.Size
	}
	// The longest go first, so that the cores finish together.
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(e.Frames[b].Weight, e.Frames[a].Weight) })
	task := progress.Start(ctx, "comparing files", total)
	defer task.Done()
	memory := semaphore.NewWeighted(createMemory)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(jobs)
	for _, i := range order {
		group.Go(func() error {
			need := min(createBase+createFactor*e.Frames[i].Largest, createMemory)
			if err := memory.Acquire(ctx, need); err != nil {
				return err
			}
			defer memory.Release(need)
			defer task.Add(e.Frames[i].Size)
			err := e.encode(ctx, i, true)
			if errors.Is(err, errUnproven) {
				progress.Debugf(ctx, "sending compressed files as they are: %v", err)
				err = e.encode(ctx, i, false)
			}
			return err
		})
	}
	return group.Wait()
}

// mostReplayed is the most new data in a frame that is decoded again whole.
// Beyond it that would nearly double the time, so only its streams are proven.
const mostReplayed = 1 << 20

var errUnproven = errors.New("a part of the delta does not rebuild its layer")

func (e *encoder) encode(ctx context.Context, position int, open bool) error {
	p, err := e.Compose(ctx, position, open)
	if err != nil {
		return err
	}
	replay := p.Novel <= mostReplayed
	sections, err := frame.Encode(ctx, p.Inputs, p.Params, p.Entries, !replay)
	f := encoded{frameInfo: frameInfo{Params: p.Params}, needs: p.Needs, closed: p.Closed}
	for i, section := range sections {
		f.sizes[i] = int64(len(section))
	}
	f.work = tariffs[p.Params.Version].work(p.Entries, f.sizes)
	p.Entries = nil // the proof can use their memory
	if err == nil && replay {
		proof := &comparer{want: p.Inputs.Frames[0]}
		p.Inputs.Frames[0] = proof
		err = frame.Decode(ctx, p.Inputs, p.Params, sections, proof)
	}
	if err != nil {
		return cmp.Or(ctx.Err(), fmt.Errorf("%w: %w", errUnproven, err))
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	f.at = e.end
	for _, section := range sections {
		if _, err := e.scratch.WriteAt(section, e.end); err != nil {
			return err
		}
		e.end += int64(len(section))
	}
	e.frames[position] = f
	return nil
}

// A comparer takes a frame's output and, like a receiver, has only what was written.
type comparer struct {
	want io.ReaderAt
	done int64
	buf  [32 << 10]byte
}

func (c *comparer) Write(p []byte) (int, error) {
	for got := range slices.Chunk(p, len(c.buf)) {
		want := c.buf[:len(got)]
		if err := frame.ReadFull(c.want, want, c.done); err != nil {
			return 0, err
		}
		if !bytes.Equal(got, want) {
			return 0, fmt.Errorf("the bytes after %d differ", c.done)
		}
		c.done += int64(len(got))
	}
	return len(p), nil
}

func (c *comparer) ReadAt(p []byte, offset int64) (int, error) {
	return io.NewSectionReader(c.want, 0, c.done).ReadAt(p, offset)
}

// write gives each layer its payload.
func (e *encoder) write(layers []codec.Layer, version codec.Version, allowed int64) error {
	tables, ids := make([]table, len(layers)), make([]frameID, len(e.frames))
	var largest, sum int64
	for i, f := range e.frames {
		t := &tables[e.Frames[i].Layer]
		ids[i] = frameID{e.Frames[i].Layer, len(t.frames)}
		for _, need := range f.needs {
			id := ids[need]
			f.frameInfo.needs = append(f.frameInfo.needs, id)
			tables[id.layer].frames[id.index].shared = true
		}
		t.frames = append(t.frames, f.frameInfo)
		largest, sum = max(largest, f.memory()), sum+f.memory()
	}
	rest := e.frames
	for i, t := range tables {
		t.version, t.form = version, e.forms[i]
		t.memory = max(largest, min(sum, allowed, withoutSlack(usualApplyMemory-programMemory)), 1)
		if len(t.frames) > maxFrames {
			return fmt.Errorf("layer %s: %w", layers[i].DiffID, ErrTooLarge)
		}
		parts := []io.Reader{bytes.NewReader(t.marshal())}
		for _, f := range rest[:len(t.frames)] {
			parts = append(parts, io.NewSectionReader(e.scratch, f.at, f.stored()))
		}
		if _, err := io.Copy(layers[i].Out, io.MultiReader(parts...)); err != nil {
			return err
		}
		rest = rest[len(t.frames):]
	}
	return nil
}

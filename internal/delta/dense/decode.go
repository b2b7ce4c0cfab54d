package dense

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/dense/ostreetar"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/memory"
	"github.com/sheaf/sheaf/internal/progress"
)

// A decoder rebuilds each frame when it is first wanted, by a reader or by
// another frame, into a scratch file. A frame needs only earlier ones, and takes
// a core and memory only once it has them, so nothing can wait in a circle.
type decoder struct {
	codec.DecodeJob
	ctx     context.Context
	stop    context.CancelFunc
	working sync.WaitGroup
	guard   *disk.Guard
	layers  []func() (*layer, error)

	mu     sync.Mutex
	spools map[frameID]*spool
	// The frames together keep within what the first payload states, and within
	// what the device gives to job.
	stated int64
	gate   *gate
	job    *memory.Job
	task   progress.Task // of unknown size, since payloads are opened as they are wanted
}

type layer struct {
	*table
	payload *io.SectionReader
}

// A spool is the output of a frame.
type spool struct {
	id    frameID
	users int           // under the decoder's lock
	done  chan struct{} // closed once the rest is set
	keep  bool
	file  *disk.File
	err   error
}

// NewDecoder implements codec.Codec.
func (Codec) NewDecoder(ctx context.Context, job codec.DecodeJob) (codec.Decoder, error) {
	job.Files = ostreetar.WithMetadata(job.Files)
	d := &decoder{
		DecodeJob: job, guard: disk.NewGuard(job.TempDir, cmp.Or(job.Reserve, disk.DefaultReserve)),
		spools: map[frameID]*spool{},
	}
	d.ctx, d.stop = context.WithCancel(ctx)
	for _, diffID := range job.DiffIDs {
		d.layers = append(d.layers, sync.OnceValues(func() (*layer, error) { return d.open(diffID) }))
	}
	return d, nil
}

func (d *decoder) open(diffID digest.Digest) (*layer, error) {
	payload, err := d.Payloads(d.ctx, diffID)
	if err != nil {
		return nil, err
	}
	t, err := readTable(payload)
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.ctx.Err(); err != nil {
		return nil, err
	}
	if d.job == nil {
		d.stated, d.gate, d.job = t.memory, &gate{cores: d.Jobs, memory: t.memory}, d.Memory.Begin(t.memory)
		d.task = progress.Start(d.ctx, "rebuilding files", 0)
	}
	if t.memory != d.stated {
		return nil, recipe.Damaged("the layers disagree on the memory that they need")
	}
	for i := range t.frames {
		if err := d.job.Check(t.frames[i].least()); err != nil {
			return nil, err
		}
	}
	return &layer{t, payload}, nil
}

// want starts rebuilding a frame unless that is under way or done. The caller
// must release the result.
func (d *decoder) want(id frameID) *spool {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := d.spools[id]
	if s == nil {
		s = &spool{id: id, users: 1, done: make(chan struct{})}
		d.spools[id] = s
		d.working.Go(func() {
			s.err = d.rebuild(s)
			close(s.done)
			d.release(s)
		})
	}
	s.users++
	return s
}

// release frees a spool's space with its last user, unless a frame needs it.
func (d *decoder) release(s *spool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if s.users--; s.users == 0 && !s.keep && s.err == nil {
		delete(d.spools, s.id)
		s.close()
	}
}

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close() // its content is no longer wanted
	}
}

func (s *spool) wait(ctx context.Context) error {
	select {
	case <-s.done:
		return s.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (d *decoder) info(id frameID) (*layer, *frameInfo, error) {
	l, err := d.layers[id.layer]()
	if err != nil {
		return nil, nil, err
	}
	if id.index >= len(l.frames) {
		return nil, nil, recipe.Damaged("a frame needs one that does not exist")
	}
	return l, &l.frames[id.index], nil
}

// needed returns the output of the frames that f needs.
func (d *decoder) needed(id frameID, f *frameInfo) ([]io.ReaderAt, error) {
	var spools []*spool
	for _, need := range f.needs {
		if need.layer > id.layer || need.layer == id.layer && need.index >= id.index {
			return nil, recipe.Damaged("a frame needs a later one")
		}
		if _, other, err := d.info(need); err != nil {
			return nil, err
		} else if !other.shared {
			return nil, recipe.Damaged("a frame needs one that is not shared")
		}
		s := d.want(need)
		d.release(s) // shared frames stay until Close
		spools = append(spools, s)
	}
	var outputs []io.ReaderAt
	for _, s := range spools {
		if err := s.wait(d.ctx); err != nil {
			return nil, err
		}
		outputs = append(outputs, s.file)
	}
	return outputs, nil
}

func (d *decoder) rebuild(s *spool) error {
	l, f, err := d.info(s.id)
	if err != nil {
		return err
	}
	s.keep = f.shared
	needed, err := d.needed(s.id, f)
	if err != nil {
		return err
	}
	promised := f.memory()
	if d.job.Short() {
		promised = 0 // the device's limit is the lower one
	}
	if err := d.gate.enter(d.ctx, promised); err != nil {
		return err
	}
	defer d.gate.leave(promised)
	grant, err := d.job.Reserve(d.ctx, f.least(), f.memory(), d.Jobs)
	if err != nil {
		return err
	}
	defer grant.Release()
	if err := d.guard.Need(f.Size); err != nil {
		return err
	}
	if s.file, err = disk.Scratch(d.TempDir); err != nil {
		return err
	}
	in := frame.Inputs{Files: d.Files, Frames: append([]io.ReaderAt{s.file}, needed...)}
	if grant.Size < f.memory() {
		in.Arena = memory.NewArena(grant.Size-f.least()+leastRoom, d.TempDir, d.guard)
		defer in.Arena.Close()
	}
	return in.Arena.Run(func() error {
		sections, err := l.sections(l.payload, f, frame.Sections, in.Arena)
		if err != nil {
			return err
		}
		return frame.Decode(d.ctx, in, f.Params, sections, progress.Writer(d.task, d.guard.Writer(s.file)))
	})
}

// Tar implements codec.Decoder.
func (d *decoder) Tar(ctx context.Context, diffID digest.Digest) (io.ReadCloser, error) {
	position := slices.Index(d.DiffIDs, diffID)
	if position < 0 {
		return nil, fmt.Errorf("the delta has no payload for layer %s", diffID)
	}
	l, err := d.layers[position]()
	if err != nil {
		return nil, err
	}
	if l.form == formStripped {
		return d.restore(ctx, position, l.frames), nil
	}
	return &reader{ctx: ctx, decoder: d, next: frameID{layer: position}, frames: l.frames}, nil
}

// Close stops all work and frees the scratch files.
func (d *decoder) Close() error {
	d.stop()
	d.working.Wait()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, s := range d.spools {
		s.close()
	}
	clear(d.spools)
	if d.job != nil {
		d.job.End()
		d.task.Done()
		d.job = nil
	}
	return nil
}

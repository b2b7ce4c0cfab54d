package tardiff

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/match"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

// windowLen is the most of one file that is aligned at a time, and the amount
// of changed data after which a frame ends.
var windowLen = match.Options{}.WindowLen()

// A frame is a stretch of a layer that one worker encodes as one zstd frame.
// Where frames end depends only on the input, and no state passes between
// them, so the payload is the same however many workers there are.
type frame struct {
	tar        io.ReaderAt
	start, end int64
	parts      []part

	encoded *io.SectionReader
	opened  []*source
	opaque  int64
}

// A part is a member, or one window of a large one.
type part struct {
	*member
	from, size int64 // within the member
	aligner    *aligner
}

// Encode implements [codec.Codec]. Decoding takes a fixed and small amount of
// memory, so job.MaxApplyMemory has no effect.
func (Codec) Encode(ctx context.Context, job codec.EncodeJob) (codec.Report, error) {
	members, err := chooseSources(ctx, job)
	if err != nil {
		return codec.Report{}, err
	}
	layers := make([][]*frame, len(job.Layers))
	for i, layer := range job.Layers {
		layers[i] = cut(layer.Tar, members[i], job.Files)
	}
	scratch, err := disk.Scratch(job.TempDir)
	if err != nil {
		return codec.Report{}, err
	}
	defer scratch.Close()
	if err := encodeFrames(ctx, layers, job, &spool{file: scratch}); err != nil {
		return codec.Report{}, err
	}
	var report codec.Report
	for i, frames := range layers {
		payload := []io.Reader{strings.NewReader(magicV1)}
		var opened []*source
		for _, f := range frames {
			payload, opened = append(payload, f.encoded), append(opened, f.opened...)
			report.Opaque += min(f.opaque, f.encoded.Size())
		}
		payload = append(payload, bytes.NewReader(sourceChecks(opened)))
		if _, err := io.Copy(job.Layers[i].Out, progress.Reader(ctx, nil, io.MultiReader(payload...))); err != nil {
			return codec.Report{}, err
		}
	}
	return report, nil
}

// cut divides a layer into frames.
func cut(tar *io.SectionReader, members []member, files codec.Files) []*frame {
	f := &frame{tar: tar}
	frames := []*frame{f}
	var changed int64
	for i := range members {
		m, step := &members[i], windowLen
		if m.same != nil {
			step = m.Size
		}
		a := &aligner{files: files, sources: m.sources}
		for from := int64(0); from < m.Size; from += step {
			if changed >= windowLen {
				f = &frame{tar: tar, start: f.end, end: f.end}
				frames, changed = append(frames, f), 0
			}
			p := part{m, from, min(step, m.Size-from), a}
			a.users++
			changed += m.Offset + from - f.end
			if m.same == nil {
				changed += p.size
			}
			f.parts, f.end = append(f.parts, p), m.Offset+from+p.size
		}
	}
	f.end = tar.Size()
	return frames
}

func encodeFrames(ctx context.Context, layers [][]*frame, job codec.EncodeJob, out *spool) error {
	// The largest layers go first, so that no worker is left with one at the end.
	size := func(frames []*frame) int64 { return frames[len(frames)-1].end }
	queue := slices.Concat(slices.SortedStableFunc(slices.Values(layers), func(a, b []*frame) int {
		return cmp.Compare(size(b), size(a))
	})...)
	var total int64
	todo := make(chan *frame, len(queue))
	for _, f := range queue {
		total += f.end - f.start
		todo <- f
	}
	close(todo)
	task := progress.Start(ctx, "diff layers", total)
	defer task.Done()

	group, ctx := errgroup.WithContext(ctx)
	for range min(max(job.Jobs, 1), len(queue)) {
		group.Go(func() error {
			w, err := newWorker(ctx, task, job.ZstdLevel)
			if err != nil {
				return err
			}
			for f := range todo {
				data, err := w.encode(f)
				if err != nil {
					return err
				}
				if f.encoded, err = out.add(data); err != nil {
					return err
				}
			}
			return nil
		})
	}
	err := group.Wait()
	for _, f := range queue {
		for _, p := range f.parts {
			p.aligner.close() // those that a failure left open
		}
	}
	return err
}

// A spool holds finished frames until those before them are done too.
type spool struct {
	mu   sync.Mutex
	file *disk.File
	size int64
}

func (s *spool) add(data []byte) (*io.SectionReader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	section := io.NewSectionReader(s.file, s.size, int64(len(data)))
	_, err := s.file.WriteAt(data, s.size)
	s.size += int64(len(data))
	return section, err
}

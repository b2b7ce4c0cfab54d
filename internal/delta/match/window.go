package match

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"slices"
)

// A File is data too large to assume in memory. *io.SectionReader and
// *bytes.Reader are Files.
type File interface {
	io.ReaderAt
	Size() int64
}

const (
	// Sources are loaded in blocks of this size.
	blockLen = 256 << 10
	// A Survey keeps about this many anchors at most, 8 bytes each.
	maxAnchors = 1 << 21
	// An anchor in more blocks than this tells nothing.
	commonAnchor = 16
)

// WindowLen returns how much of a target to hand to [Survey.Align] at a time.
func (o Options) WindowLen() int64 { return max(o.withDefaults().Memory/16, blockLen) }

// sourceLen is how much of the sources is loaded for one window.
func (o Options) sourceLen() int64 { return min(4*o.WindowLen(), MaxIndexed) }

// AlignFiles aligns files of any size within opts.Memory, a window at a time.
func AlignFiles(ctx context.Context, target File, sources []File, opts Options) ([]Span, error) {
	survey, err := NewSurvey(ctx, sources, opts)
	if err != nil {
		return nil, err
	}
	var spans []Span
	buf := make([]byte, min(opts.WindowLen(), target.Size()))
	for at := int64(0); at < target.Size(); at += int64(len(buf)) {
		window := buf[:min(int64(len(buf)), target.Size()-at)]
		if err := ReadFull(target, window, at); err != nil {
			return nil, fmt.Errorf("read target: %w", err)
		}
		found, err := survey.Align(ctx, window, at)
		if err != nil {
			return nil, err
		}
		for _, span := range found {
			spans = appendSpan(spans, span)
		}
	}
	return spans, nil
}

// A Survey knows roughly where content lies in sources of any size, so that
// each window of a target is aligned with just the parts that it resembles,
// however far they have moved. It is safe for concurrent use.
type Survey struct {
	opts    Options
	whole   *Index // set if the sources are small enough to hold
	sources []File
	blocks  []extent
	limit   uint64   // rolling hashes below this are anchors
	anchors []uint64 // key<<32 | block, sorted
}

type extent struct {
	source      int
	offset, len int64
}

// NewSurvey reads sources once. They must stay open while it is in use.
func NewSurvey(ctx context.Context, sources []File, opts Options) (*Survey, error) {
	s := &Survey{opts: opts, sources: sources}
	var total int64
	var all []extent
	for i, source := range sources {
		total += source.Size()
		all = append(all, extent{i, 0, source.Size()})
	}
	if total <= opts.sourceLen() {
		var err error
		s.whole, err = s.load(ctx, all)
		return s, err
	}
	s.limit = 1 << (64 - max(9, bits.Len64(uint64(total/maxAnchors))))
	buf := make([]byte, blockLen)
	for _, file := range all {
		for offset := int64(0); offset < file.len; offset += blockLen {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			block := extent{file.source, offset, min(blockLen, file.len-offset)}
			if err := ReadFull(sources[file.source], buf[:block.len], offset); err != nil {
				return nil, fmt.Errorf("read source: %w", err)
			}
			keys := s.keys(buf[:block.len])
			for _, key := range keys[:min(len(keys), 4*int(blockLen/(^uint64(0)/s.limit)+1))] {
				s.anchors = append(s.anchors, key|uint64(len(s.blocks)))
			}
			s.blocks = append(s.blocks, block)
		}
	}
	slices.Sort(s.anchors)
	return s, nil
}

// keys returns the distinct anchors of data, each in the upper half of a word.
func (s *Survey) keys(data []byte) []uint64 {
	var keys []uint64
	var previous uint64
	for ; len(data) >= 2*seedLen; data = data[1:] {
		if h := hashSeed(hashSeed(load(data)) ^ load(data[seedLen:])); h < s.limit && h != previous {
			keys, previous = append(keys, hashSeed(h)>>32<<32), h
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// Align aligns the window of a target that begins at offset at. The spans
// count from the start of the whole target and of the whole sources.
func (s *Survey) Align(ctx context.Context, window []byte, at int64) ([]Span, error) {
	index, extents := s.whole, []extent(nil)
	if index == nil {
		var err error
		extents = s.choose(window)
		if index, err = s.load(ctx, extents); err != nil {
			return nil, err
		}
	}
	spans, err := index.Align(ctx, window, s.opts)
	for i := range spans {
		span := &spans[i]
		span.Target += at
		if extents != nil {
			e := extents[span.Source]
			span.Source, span.Offset = e.source, span.Offset+e.offset
		}
	}
	return spans, err
}

// choose returns the parts of the sources that share most with window.
func (s *Survey) choose(window []byte) []extent {
	votes := make([]int, len(s.blocks)+2) // block b has slot b+1
	for _, key := range s.keys(window) {
		from, _ := slices.BinarySearch(s.anchors, key)
		n, _ := slices.BinarySearch(s.anchors[from:], key|(1<<32-1))
		for _, anchor := range s.anchors[from : from+min(n, commonAnchor)] {
			// Neighbours get a share: a match seldom ends where its anchors do.
			b, weight := int(uint32(anchor)), commonAnchor/min(n, commonAnchor)
			votes[b] += weight
			votes[b+1] += 8 * weight
			votes[b+2] += weight
		}
	}
	var chosen []int
	for b := range s.blocks {
		if votes[b+1] > 0 {
			chosen = append(chosen, b)
		}
	}
	slices.SortStableFunc(chosen, func(a, b int) int { return cmp.Compare(votes[b+1], votes[a+1]) })
	chosen = chosen[:min(len(chosen), int(s.opts.sourceLen()/blockLen))]
	slices.Sort(chosen)

	var extents []extent
	for i, b := range chosen {
		if block := s.blocks[b]; i > 0 && chosen[i-1] == b-1 && block.offset > 0 {
			extents[len(extents)-1].len += block.len
		} else {
			extents = append(extents, block)
		}
	}
	return extents
}

func (s *Survey) load(ctx context.Context, extents []extent) (*Index, error) {
	data := make([][]byte, len(extents))
	for i, e := range extents {
		data[i] = make([]byte, e.len)
		if err := ReadFull(s.sources[e.source], data[i], e.offset); err != nil {
			return nil, fmt.Errorf("read source: %w", err)
		}
	}
	return NewIndex(ctx, data)
}

// ReadFull fills p. It never returns io.EOF, which would pass for a proper end.
func ReadFull(r io.ReaderAt, p []byte, offset int64) error {
	n, err := r.ReadAt(p, offset)
	switch {
	case n == len(p):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	}
	return err
}

// Package match aligns a target with the sources it was probably made from.
//
// The alignment is approximate, as bsdiff's is: a span says that a stretch of
// the target resembles a stretch of a source, so that their bytewise difference
// is mostly zero. Recompiled code, where every few instructions hold a shifted
// address, is then one span and not thousands of copies.
//
// There is no suffix array. A hash index of short seeds proposes diagonals
// (fixed offsets between target and source), and a shortest-path search picks
// the cheapest way through them under an estimate of what each choice costs
// once compressed. Equal input gives equal spans.
//
// Use [Align] for data in memory, [Index] to align many targets or pieces with
// the same sources, and [AlignFiles] or [Survey] for files of any size.
package match

import "context"

// A Span says that Len bytes at Target resemble those at Offset in a source.
// They need not be equal. Spans come in target order, never overlap and are
// never empty; what lies between them is new data.
type Span struct {
	Target int64
	Len    int64
	Source int // position in the list of sources
	Offset int64
}

// End returns the target offset just past the span.
func (s Span) End() int64 { return s.Target + s.Len }

// Options describe the format that the spans will be written in. The zero
// value suits a format whose output goes through a general compressor.
type Options struct {
	// SpanBits is what one more span costs. A lower price gives more and
	// shorter spans. Zero means 76.
	SpanBits int
	// Memory bounds the bytes that [AlignFiles] and [Survey.Align] hold,
	// roughly. Zero means 256 MiB.
	Memory int64
}

const (
	defaultSpanBits = 76
	defaultMemory   = 256 << 20
)

func (o Options) withDefaults() Options {
	if o.SpanBits <= 0 {
		o.SpanBits = defaultSpanBits
	}
	if o.Memory <= 0 {
		o.Memory = defaultMemory
	}
	return o
}

// Align aligns target with sources, of which the likeliest should come first.
// It fails only if ctx ends or the sources exceed [MaxIndexed].
func Align(ctx context.Context, target []byte, sources [][]byte, opts Options) ([]Span, error) {
	index, err := NewIndex(ctx, sources)
	if err != nil {
		return nil, err
	}
	return index.Align(ctx, target, opts)
}

// appendSpan adds s to spans, joining it to the last one if it continues it.
func appendSpan(spans []Span, s Span) []Span {
	if n := len(spans); n > 0 {
		if last := &spans[n-1]; last.Source == s.Source && last.End() == s.Target && last.Offset+last.Len == s.Offset {
			last.Len += s.Len
			return spans
		}
	}
	return append(spans, s)
}

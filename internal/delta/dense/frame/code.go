package frame

import (
	"context"
	"fmt"
	"io"

	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/delta/match"
	"github.com/sheaf/sheaf/internal/format/rangecode"
	"github.com/sheaf/sheaf/internal/memory"
)

// Encode codes entries, whose bytes it reads from in.Frames[0], and returns
// the sections. With proveParses set it decodes each parse again, for a caller
// that will not decode the whole frame.
func Encode(ctx context.Context, in Inputs, p Params, entries []Entry, proveParses bool) (sections [Sections][]byte, err error) {
	var coders [Parses]*rangecode.Coder
	for i := range coders {
		coders[i] = rangecode.NewEncoder()
	}
	b, x := newBuilder(in, p, coders), newIndex(p, coders[Headers], coders[Recipes])
	if proveParses {
		b.mirror = p.newPredictor()
	}
	for _, e := range entries {
		if err := ReadFull(in.Frames[0], x.framing[:e.Framing], x.done); err != nil {
			return sections, err
		}
		if _, err := x.entry(&e); err != nil {
			return sections, err
		}
		cost := b.spent()
		if e.Body != nil && !e.Body.Streamed() {
			body := make([]byte, e.Body.Size)
			if err := ReadFull(in.Frames[0], body, x.done-e.Body.Size); err != nil {
				return sections, err
			}
			if _, err := b.build(ctx, e.Body, body, nil); err != nil {
				return sections, err
			}
		}
		for kind, now := range b.spent() {
			cost[kind] = now - cost[kind]
		}
		if x.account(e.Body, &cost); ctx.Err() != nil {
			return sections, ctx.Err()
		}
	}
	for i, c := range coders {
		sections[i] = c.Finish()
	}
	sections[Recipes], sections[Parses] = x.padded(sections[Headers], sections[Recipes]), b.parses
	return sections, nil
}

func (b *builder) spent() Account {
	a := Account{KindParse: int64(len(b.parses))}
	for section, c := range b.coders {
		a[Section(section).Kind()] += int64(c.Len())
	}
	return a
}

// Decode writes the bytes of a frame to out. What it has written must be
// readable through in.Frames[0]. It must run under in.Arena.Run.
func Decode(ctx context.Context, in Inputs, p Params, sections [Sections][]byte, out io.Writer) error {
	var coders [Parses]*rangecode.Coder
	for i := range coders {
		coders[i] = rangecode.NewDecoder(sections[i])
	}
	b, x := newBuilder(in, p, coders), decodingIndex(p, sections[Headers], sections[Recipes])
	b.parses = sections[Parses]
	buf := make([]byte, min(p.Size, copyBuffer))
	for x.done < p.Size && ctx.Err() == nil {
		var e Entry
		framing, err := x.entry(&e)
		if err != nil {
			return err
		}
		x.account(e.Body, &Account{})
		if _, err = out.Write(framing); err != nil {
			return err
		}
		switch {
		case e.Body == nil:
		case e.Body.Streamed():
			err = in.read(ctx, &e.Body.Excerpts[0], buf, out)
		default:
			if in.Arena == nil {
				b.reuseFor(e.Body)
			}
			err = b.scoped(func() error { return b.writeBody(ctx, e.Body, out) })
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// mostReused is enough for all but the largest of a kernel's modules.
const mostReused = 32 << 20

// reuseFor chooses where the buffers of the recipe n come from. Small recipes use
// one block in turn. If n and that block together would exceed the memory that the
// frame has declared, the block is freed and n takes from the heap.
func (b *builder) reuseFor(n *recipe.Node) {
	switch size := min(b.params.Room/2, mostReused); {
	case n.Memory()+size > b.params.Room:
		b.Arena = nil
	case b.Arena == nil:
		b.Arena = memory.NewReusing(size)
	}
}

func (b *builder) writeBody(ctx context.Context, n *recipe.Node, out io.Writer) error {
	body := memory.Make[byte](b.Arena, int(n.Size))
	if _, err := b.build(ctx, n, body, nil); err != nil {
		return err
	}
	_, err := out.Write(body)
	return err
}

// ReadFull fills p from offset in r.
func ReadFull(r io.ReaderAt, p []byte, offset int64) error {
	if err := match.ReadFull(r, p, offset); err != nil {
		return fmt.Errorf("read %d bytes at %d: %w", len(p), offset, err)
	}
	return nil
}

package compose

import (
	"context"

	"github.com/sheaf/sheaf/internal/delta/dense/catalog"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/family"
)

// A worker composes one frame.
type worker struct {
	*Composer
	position int
	open     bool
	room     int64 // for one recipe
	entries  []frame.Entry
	done     int64
	closed   bool
	survey   survey
}

// add composes the next piece, as one entry if it can.
func (w *worker) add(ctx context.Context, next piece) (err error) {
	var body *recipe.Node
	if next.unit != nil && next.size == next.unit.Size {
		if body, err = w.whole(ctx, next); err != nil {
			return err
		}
		if body == nil {
			if pieces := w.split(next.unit); len(pieces) > 1 {
				pieces[0].framing = next.framing
				return w.addAll(ctx, pieces)
			}
		}
	}
	if next.unit != nil && body == nil {
		w.closed = w.closed || next.unit.Closed || next.unit.Plain != nil
		body, err = w.window(ctx, next)
	}
	w.entries = append(w.entries, frame.Entry{Framing: int(next.framing), Body: body})
	w.done += next.framing + next.size
	return err
}

func (w *worker) addAll(ctx context.Context, pieces []piece) error {
	for _, next := range pieces {
		if err := w.add(ctx, next); err != nil {
			return err
		}
	}
	return nil
}

func (w *worker) fits(next piece, body *recipe.Node) bool {
	return body.Bulk() <= recipe.MaxBulk && body.Memory() <= w.room && body.Work() <= recipe.MaxWork(next.framing+next.size)
}

func (w *worker) read(next piece) ([]byte, error) {
	data := make([]byte, next.size)
	return data, frame.ReadFull(w.inputs.Frames[w.position], data, w.done+next.framing)
}

// whole returns the recipe of a whole unit, or nil if none fits.
func (w *worker) whole(ctx context.Context, next piece) (*recipe.Node, error) {
	if body := w.copyOf(next.unit, scope{}); body != nil && w.fits(next, body) {
		return body, nil
	}
	if next.size > w.largestWhole() {
		return nil, nil
	}
	data, err := w.read(next)
	if err != nil {
		return nil, err
	}
	body, err := w.node(ctx, next.unit, data, scope{}, w.room, 0)
	if err != nil || !w.fits(next, body) {
		return nil, err
	}
	return body, nil
}

// node returns a recipe for u, which tries to stay within room.
func (w *worker) node(ctx context.Context, u *catalog.Unit, data []byte, s scope, room int64, depth int) (*recipe.Node, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	w.closed = w.closed || u.Closed
	if u.Plain != nil && w.open && depth < recipe.MaxDepth {
		if n, err := w.stream(ctx, u, data, s, room, depth); n != nil || err != nil {
			return n, err
		}
	}
	return w.patch(ctx, u, data, s, room, depth)
}

// stream returns a recipe that rebuilds u from its plain bytes, or nil if that
// would not fit.
func (w *worker) stream(ctx context.Context, u *catalog.Unit, data []byte, s scope, room int64, depth int) (*recipe.Node, error) {
	n := &recipe.Node{Kind: recipe.Stream, Size: u.Size, Family: u.Family, Tokens: recipe.Round(u.Tokens)}
	if n.Plain = w.copyOf(u.Plain, s); n.Plain == nil {
		opened, _, err := family.Open(u.Family, data, lz.Options{MaxPlain: int(u.Plain.Size), Reserve: true, PlainOnly: true})
		if err != nil {
			return nil, err
		}
		if n.Plain, err = w.node(ctx, u.Plain, opened.Plain, s, room-u.Size, depth+1); err != nil {
			return nil, err
		}
	}
	if n.Memory() > room {
		w.closed = true
		return nil, nil
	}
	return n, nil
}

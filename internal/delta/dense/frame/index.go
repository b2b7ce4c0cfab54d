package frame

import (
	"context"
	"math"
	"math/bits"

	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/delta/dense/tarhead"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// An Account is the bytes of a payload that something took, by kind.
type Account [Kinds]int64

// index codes the headers and recipes, which need no source to be decoded.
type index struct {
	Params
	c       *rangecode.Coder
	headers *tarhead.Coder
	recipes *recipe.Coder
	done    int64
	framing []byte
	// bulk adds up the framing and the recipes so far, as a measure of the time that
	// decoding them took. A decoder gives up once it passes maxBulk.
	bulk, maxBulk int64

	blocks, rest, size rangecode.Number
	noted              [2]rangecode.Prob
	cost               [KindHeaders]rangecode.Number
}

func newIndex(p Params, headers, recipes *rangecode.Coder) *index {
	text := cm.NewText(p.textScale())
	return &index{
		Params: p, c: recipes, maxBulk: math.MaxInt64, framing: make([]byte, min(p.Size, MaxFraming)),
		headers: tarhead.NewCoder(headers, text), recipes: recipe.NewCoder(recipes, p.Version, text),
	}
}

// A few bytes can decode to entries without end, so each byte of the headers and
// recipes pays for only so much bulk. An encoder pads what is too regular.
const bulkPerByte, freeBulk = 4096, MaxFraming

func decodingIndex(p Params, headers, recipes []byte) *index {
	x := newIndex(p, rangecode.NewDecoder(headers), rangecode.NewDecoder(recipes))
	x.maxBulk = freeBulk + bulkPerByte*int64(len(headers)+len(recipes))
	return x
}

// padded returns recipes with enough zeros, which a decoder reads past its end anyway.
func (x *index) padded(headers, recipes []byte) []byte {
	missing := int((x.bulk-freeBulk)/bulkPerByte) + 1 - len(headers) - len(recipes)
	return append(recipes, make([]byte, max(missing, 0))...)
}

// entry codes e and returns its framing, which an encoder has put in x.framing.
func (x *index) entry(e *Entry) ([]byte, error) {
	c, offset, left := x.c, x.Offset+x.done, uint64(x.Size-x.done)
	// Framing usually ends at a block boundary, so its length is counted from one.
	into := uint64(offset % tarhead.Block)
	end := into + uint64(e.Framing)
	end = min(c.Number(&x.blocks, end/tarhead.Block), MaxFraming)*tarhead.Block + min(c.Number(&x.rest, end%tarhead.Block), tarhead.Block)
	size := c.Number(&x.size, uint64(e.Size())-uint64(e.Framing))
	framing := end - into
	if framing > min(MaxFraming, left) || size > left-framing || framing+size == 0 {
		return nil, recipe.Damaged("an entry of impossible size")
	}
	e.Framing = int(framing)
	x.headers.Code(x.framing[:framing], offset, int64(size))
	x.done += int64(framing + size)
	if size > 0 {
		if err := x.body(e, int64(size)); err != nil {
			return nil, err
		}
	}
	if x.bulk += int64(framing) + tarhead.Block; x.bulk > x.maxBulk {
		return nil, recipe.Damaged("more entries than its bytes can describe")
	}
	return x.framing[:framing], nil
}

func (x *index) body(e *Entry, size int64) error {
	if x.c.Decoding() {
		e.Body = &recipe.Node{Size: size}
	}
	if err := x.recipes.Code(e.Body, x.headers.Name()); err != nil {
		return err
	}
	if x.bulk += e.Body.Bulk(); e.Body.Memory() > x.Room || e.Body.Work() > recipe.MaxWork(e.Size()) {
		return recipe.Damaged("a recipe needs more memory or work than it may")
	}
	return nil
}

// WorthNoting is the least cost of a body that is recorded for [Explain].
const WorthNoting = 256

// account codes how many bytes of the payload a body took, for inspect to show.
// Five significant bits are kept, and a body that took few is left out.
func (x *index) account(body *recipe.Node, a *Account) {
	if body == nil || body.Kind == recipe.Copy {
		return
	}
	large := rangecode.Int(body.Size >= 64*WorthNoting)
	if !x.c.Bit(&x.noted[large], a[KindPlainDiff]+a[KindNewData]+a[KindParse] >= WorthNoting) {
		return
	}
	for kind := range x.cost {
		shift := uint64(max(bits.Len64(uint64(a[kind]))-5, 4))
		step := x.c.Number(&x.cost[kind], (shift-4)*16+uint64(a[kind]+1<<shift/2)>>shift)
		shift = min(max(step/16, 1)+3, 32)
		a[kind] = int64(min(step-(shift-4)*16, 32) << shift)
	}
}

// Explain lists the bodies of a frame, with the name in the header before each
// and its cost. That is zero if it was too small to record.
func Explain(ctx context.Context, p Params, headers, recipes []byte, visit func(name string, e Entry, cost Account)) error {
	x := decodingIndex(p, headers, recipes)
	for x.done < p.Size && ctx.Err() == nil {
		var e Entry
		var cost Account
		if _, err := x.entry(&e); err != nil {
			return err
		}
		if x.account(e.Body, &cost); e.Body != nil {
			visit(x.headers.Name(), e, cost)
		}
	}
	return ctx.Err()
}

package frame

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/dense/patch"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/family"
	"github.com/sheaf/sheaf/internal/format/lz/predict"
	"github.com/sheaf/sheaf/internal/format/rangecode"
	"github.com/sheaf/sheaf/internal/memory"
)

// A builder carries out recipes. An encoder is given each node's bytes, and a
// decoder room for them.
type builder struct {
	Inputs
	params   Params
	decoding bool
	coders   [Parses]*rangecode.Coder
	parses   []byte // so far, or still to come
	patches  *patch.Model
	predict  *predict.Model
	mirror   *predict.Model // if set, decodes each parse that was encoded
}

func newBuilder(in Inputs, p Params, coders [Parses]*rangecode.Coder) *builder {
	streams := patch.Streams{Control: coders[Runs], Refs: coders[References], Diff: coders[Differences], New: coders[NewData]}
	return &builder{Inputs: in, params: p, decoding: coders[Runs].Decoding(), coders: coders, patches: patch.NewModel(streams, p.Version, p.Scale)}
}

// scoped calls work, and then frees the buffers that it took from the arena.
func (b *builder) scoped(work func() error) error {
	outer := b.Arena
	b.Arena = outer.Scope()
	defer func() {
		b.Arena.Close()
		b.Arena = outer
	}()
	return work()
}

// build carries out n, whose bytes an encoder has in out and a decoder gets there.
// If n is the plain bytes of a stream, the result says where they resemble old
// streams, whose parses will guide the new one. Only those streams stay in memory.
func (b *builder) build(ctx context.Context, n *recipe.Node, out []byte, scope []Loaded) ([]predict.Span, error) {
	if n.Kind == recipe.Stream {
		return nil, b.stream(ctx, n, out, scope)
	}
	// A new array, lest the caller's keep these excerpts alive.
	scope = append(make([]Loaded, 0, len(scope)+len(n.Excerpts)), scope...)
	for i := range n.Excerpts {
		loaded, err := b.Load(ctx, &n.Excerpts[i], scope)
		if err != nil {
			return nil, err
		}
		scope = append(scope, loaded)
	}
	if n.Kind == recipe.Patch {
		return b.patch(ctx, n, out, scope)
	}
	last := scope[len(scope)-1]
	if b.decoding {
		copy(out, last.Data)
	}
	if last.Stream == nil {
		return nil, nil
	}
	return []predict.Span{{Len: len(out), Old: last.Stream}}, nil
}

func (b *builder) patch(ctx context.Context, n *recipe.Node, out []byte, scope []Loaded) ([]predict.Span, error) {
	holes := make([]patch.Range, len(n.Holes))
	for i, h := range n.Holes {
		holes[i] = patch.Range{Start: int(h.Offset), End: int(h.Offset + h.Node.Size)}
		err := b.scoped(func() error {
			_, err := b.build(ctx, h.Node, out[holes[i].Start:holes[i].End], scope)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	sources, streams, err := b.sources(n, scope[len(scope)-len(n.Excerpts):])
	if err != nil {
		return nil, err
	}
	alignment := n.Alignment
	if n.Window != nil {
		alignment.Window, alignment.Offset = true, int32(n.Window.Offset)
	}
	if b.decoding {
		alignment.Runs = memory.Make[patch.Run](b.Arena, n.Runs)
	}
	if err := b.patches.Code(ctx, out, holes, sources, alignment); errors.Is(err, patch.ErrDamaged) {
		return nil, recipe.Damaged("%v", err)
	} else if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(streams, func(s *lz.Stream) bool { return s != nil }) {
		return nil, nil
	}
	b.Arena.Keep(streams)
	spans := memory.Make[predict.Span](b.Arena, len(alignment.Runs))[:0]
	for _, r := range alignment.Runs {
		if old := streams[r.Source]; old != nil {
			spans = append(spans, predict.Span{New: int(r.New), Len: int(r.Len), Old: old, OldPos: int(r.Old)})
		}
	}
	return spans, nil
}

func (b *builder) stream(ctx context.Context, n *recipe.Node, out []byte, scope []Loaded) error {
	if b.predict == nil {
		b.predict = b.params.newPredictor()
	}
	if b.decoding {
		return b.decodeStream(ctx, n, out, scope)
	}
	s, _, err := family.Open(n.Family, out, lz.Options{MaxPlain: int(n.Plain.Size), MaxTokens: n.Tokens, Reserve: true})
	if err != nil {
		return err
	}
	spans, err := b.build(ctx, n.Plain, s.Plain, scope)
	if err != nil {
		return err
	}
	parse, err := b.predict.Encode(ctx, s, spans)
	b.parses = append(binary.AppendUvarint(b.parses, uint64(len(parse))), parse...)
	if err != nil || b.mirror == nil {
		return err
	}
	got, err := b.mirror.Decode(ctx, nil, parse, s.Plain, spans, limitsOf(n))
	if err == nil && (got.Family != s.Family || !slices.Equal(got.Tokens, s.Tokens) || !bytes.Equal(got.Framing, s.Framing)) {
		return errors.New("a parse does not decode to itself")
	}
	return err
}

// limitsOf bounds the parse of a stream. No real framing comes near the limit,
// which keeps a few crafted bytes from taking seconds.
func limitsOf(n *recipe.Node) predict.Limits {
	return predict.Limits{Tokens: n.Tokens, Framing: int(min(recipe.MaxWork(n.Size), lz.MaxFraming))}
}

func (b *builder) decodeStream(ctx context.Context, n *recipe.Node, out []byte, scope []Loaded) error {
	plain := memory.Make[byte](b.Arena, int(n.Plain.Size))
	spans, err := b.build(ctx, n.Plain, plain, scope)
	if err != nil {
		return err
	}
	size, used := binary.Uvarint(b.parses)
	if used <= 0 || size > uint64(len(b.parses)-used) {
		return recipe.Damaged("a parse is cut short")
	}
	parse := b.parses[used:][:size]
	b.parses = b.parses[used+len(parse):]
	s, err := b.predict.Decode(ctx, b.Arena, parse, plain, spans, limitsOf(n))
	var packed []byte
	if err == nil {
		packed, err = family.Write(s, len(out))
	}
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case err != nil:
		return recipe.Damaged("%v", err)
	case copy(out, packed) != len(out):
		return recipe.Damaged("a stream comes out too short")
	}
	return nil
}

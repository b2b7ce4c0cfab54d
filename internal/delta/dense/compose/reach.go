package compose

import (
	"context"
	"path"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/dense/catalog"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/format/lz"
)

// A scope is the excerpts that the enclosing nodes have loaded, which are said to
// be at hand. units[i] is the unit whose bytes loaded[i] holds.
type scope struct {
	units  []*catalog.Unit
	loaded []frame.Loaded
}

// A chain is the excerpts that load a unit, each cut or unpacked from the one
// before. A module in an old initrd takes two: the unpacked initrd, then the
// range of that.
type chain struct {
	excerpts []recipe.Excerpt
	units    []*catalog.Unit
}

// reach returns the shortest chain that loads u, given the units at hand. It
// reports false if u lies in the new image across two frames.
func (w *worker) reach(u *catalog.Unit, atHand []*catalog.Unit) (chain, bool) {
	var r chain
	v, packed := recipe.Excerpt{Origin: recipe.Outer}, u
	if u.IsPlain() && !slices.Contains(atHand, u) {
		packed = u.Parent
		v.Family, v.Plain = packed.Family, int(u.Size)
	}
	outer := packed
	for outer.Parent != nil && !outer.IsPlain() && !slices.Contains(atHand, outer) {
		v.Offset, outer = v.Offset+outer.Offset, outer.Parent
	}
	ok := true
	v.Len = packed.Size
	switch v.Index = slices.Index(atHand, outer); {
	case v.Index >= 0:
	case outer.IsPlain():
		r, ok = w.reach(outer, atHand)
		v.Index = len(atHand) + len(r.excerpts) - 1
	case u.File.Old():
		v.Origin, v.Index, v.Path, v.Sum = recipe.Old, 0, u.File.Path, packed.Sum
	default:
		v.Origin = recipe.New
		v.Index, ok = w.frameOf(u.File.Layer, u.File.Start+v.Offset, v.Len)
		v.Offset += u.File.Start - w.Frames[v.Index].Offset
	}
	return chain{append(r.excerpts, v), append(r.units, u)}, ok
}

// work is the number of bytes that loading the chain reads and unpacks.
func (r chain) work() int64 { return (&recipe.Node{Excerpts: r.excerpts}).Work() }

func (r chain) unpacks() bool {
	return slices.ContainsFunc(r.excerpts, func(v recipe.Excerpt) bool { return v.Family != lz.None })
}

// waits reports whether the chain makes a frame wait for another.
func (w *worker) waits(r chain) bool {
	return r.excerpts[0].Origin == recipe.New && r.excerpts[0].Index != w.position
}

// load returns s with the excerpts of r loaded.
func (w *worker) load(ctx context.Context, s scope, r chain) (scope, error) {
	s = scope{slices.Concat(s.units, r.units), slices.Clone(s.loaded)}
	for i := range r.excerpts {
		loaded, err := w.inputs.Load(ctx, &r.excerpts[i], s.loaded)
		if err != nil {
			return s, err
		}
		s.loaded = append(s.loaded, loaded)
	}
	return s, nil
}

// copyOf returns a node that copies u from the cheapest place, or nil.
func (w *worker) copyOf(u *catalog.Unit, s scope) *recipe.Node {
	var best *recipe.Node
	var least int64
	for _, same := range w.firstSame(u) {
		if !same.File.Before(u.File) {
			continue
		}
		r, ok := w.reach(same, s.units)
		if !ok || r.work() > mostWork(u) || w.waits(r) && u.Size < leastHole {
			continue
		}
		// A path is cheapest to code if it is the entry's own.
		cost := 4 * r.work()
		for _, penalty := range []bool{w.waits(r), !named(u.File, r.excerpts[0].Path, path.Clean), !named(u.File, r.excerpts[0].Path, path.Base)} {
			if penalty {
				cost++
			}
		}
		if best == nil || cost < least {
			w.keepParse(u, same, &r.excerpts[len(r.excerpts)-1])
			best, least = &recipe.Node{Kind: recipe.Copy, Size: u.Size, Excerpts: r.excerpts}, cost
		}
	}
	return best
}

func named(f *catalog.File, name string, part func(string) string) bool {
	return len(f.Names) > 0 && part(f.Names[0]) == part(name)
}

// mostWork is how many bytes may be read and unpacked to load one source of u.
func mostWork(u *catalog.Unit) int64 { return 16*u.Size + 32<<10 }

// keepParse makes the excerpt v, which unpacks source, keep its parse too. That
// helps only if u is packed in the same format.
func (w *worker) keepParse(u, source *catalog.Unit, v *recipe.Excerpt) {
	if u.IsPlain() && v.Family == u.Parent.Family {
		v.Tokens = recipe.Round(source.Parent.Tokens)
	}
}

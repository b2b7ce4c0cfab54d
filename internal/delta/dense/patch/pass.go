package patch

import (
	"context"
	"math/bits"
	"sort"

	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/delta/match"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// A pass is the state of coding one run, from its start to its end.
type pass struct {
	now, old []byte // of equal length
	start    int    // of old in its source
	refs     []refs.Ref
	regions  []refs.Region
	changes  uint32 // a bit for each recent byte that differed, the latest lowest
	watch    int    // bytes still to ask about
	next     int    // the next difference, if known, or -1
}

// codeRun codes how a run differs from its source. A decoder starts with a copy
// and corrects it. References have a model of their own. Other differences
// cluster, so the bytes after one are each asked about, and only a longer stretch
// of equal bytes is skipped by its length.
func (m *Model) codeRun(ctx context.Context, target []byte, source Source, r Run, shift int32, mv *moves) error {
	start, end := int(r.Old), int(r.Old+r.Len)
	if m.diff.c.Decoding() {
		copy(target[r.New:], source.Data[start:end])
	}
	if r.Exact {
		return nil
	}
	all, regions := source.Layout.Refs, source.Layout.Regions
	all = all[sort.Search(len(all), func(i int) bool { return int(all[i].Pos) >= start }):]
	p := pass{
		now: target[r.New:r.End()], old: source.Data[start:end], start: start, next: -1,
		refs:    all[:sort.Search(len(all), func(i int) bool { return int(all[i].Pos)+all[i].Size() > end })],
		regions: regions[sort.Search(len(regions), func(i int) bool { return regions[i].End > start }):],
	}
	for at, checked := 0, -checkEvery; at < len(p.old); {
		if at-checked >= checkEvery {
			if checked = at; ctx.Err() != nil {
				return ctx.Err()
			}
		}
		stop := len(p.old)
		if len(p.refs) > 0 {
			stop = int(p.refs[0].Pos) - start
		}
		switch {
		case at == stop:
			ref := p.refs[0]
			ref.Pos += uint32(source.Offset)
			now := m.refs.code(ref, mv, ref.Get(p.old[at:]), ref.Get(p.now[at:]), shift, p.changes)
			if m.diff.c.Decoding() {
				ref.Put(p.now[at:], now)
			}
			at, p.refs, p.changes = at+ref.Size(), p.refs[1:], p.changes<<ref.Size()
		case at < p.next:
			stop = min(stop, p.next)
			at, p.changes = stop, p.changes<<min(stop-at, 32)
		case at == p.next || p.watch > 0:
			m.diff.codeByte(&p, at)
			at++
		default:
			if err := m.diff.codeSkip(&p, at); err != nil {
				return err
			}
		}
	}
	return nil
}

// class returns the class of the old byte at at.
func (p *pass) class(at int) refs.Class {
	for len(p.regions) > 0 && p.regions[0].End <= p.start+at {
		p.regions = p.regions[1:]
	}
	if len(p.regions) == 0 || p.regions[0].Start > p.start+at {
		return refs.Data
	}
	return p.regions[0].Class
}

// findNext returns the first byte from at on that differs and is in no reference.
func (p *pass) findNext(at int) int {
	for rest := p.refs; ; {
		at += match.CommonPrefix(p.now[at:], p.old[at:])
		for len(rest) > 0 && int(rest[0].Pos)-p.start+rest[0].Size() <= at {
			rest = rest[1:]
		}
		if len(rest) == 0 || int(rest[0].Pos)-p.start > at {
			return at
		}
		at = int(rest[0].Pos) - p.start + rest[0].Size()
	}
}

// codeSkip codes where the next difference is, and sets p.next.
func (m *diffModel) codeSkip(p *pass, at int) error {
	c, left := m.c, len(p.old)-at
	var skip uint64
	if !c.Decoding() {
		skip = uint64(p.findNext(at) - at)
	}
	if c.Bit(&m.clean[bits.Len(uint(left))][min(at, 1)], skip == uint64(left)) {
		p.next = len(p.old)
		return nil
	}
	again := c.Bit(&m.again[m.repeats], skip == m.skipped)
	if !again {
		m.skipped = c.Number(&m.skip[p.class(at)], skip)
	}
	if m.repeats = m.repeats&1<<1 | rangecode.Int(again); m.skipped >= uint64(left) {
		return damaged("difference outside its run")
	}
	p.next = at + int(m.skipped)
	return nil
}

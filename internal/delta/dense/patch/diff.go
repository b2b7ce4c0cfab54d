package patch

import (
	"context"
	"encoding/binary"
	"math/bits"
	"sort"

	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/delta/match"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// Differences cluster. After one, each byte is asked about until this many in
// a row were equal; then the distance to the next is coded at once.
const watched = 24

type diffModel struct {
	c       *rangecode.Coder
	differs *cm.Flags
	value   *cm.Bytes
	clean   [33][2]rangecode.Prob // no more differences in the run
	again   [4]rangecode.Prob     // the same distance as last time
	skip    [refs.Classes]rangecode.Number
	skipped uint64
	repeats int
	// leading holds the last two differences that followed an equal byte, and
	// following the last that followed each other difference, carry aside.
	leading   [2]byte
	following [256]byte
	guessed   [2]uint8
	// beside holds the last difference of a byte, by the old bytes that would be
	// the higher ones of a big-endian number. Numbers that are close move alike.
	beside [1 << 16]byte
}

func (m *diffModel) init(c *rangecode.Coder, scale int) {
	m.c = c
	m.differs = cm.NewFlags(min(scale-2, 22), int(refs.Classes), int(refs.Classes)<<10)
	m.value = cm.NewBytes(scale-2, int(refs.Classes))
}

// A pass is the coding of one run.
type pass struct {
	now, old []byte // of equal length
	start    int    // of old in its source
	refs     []refs.Ref
	regions  []refs.Region
	changes  uint32 // a bit for each recent byte that differed, the latest lowest
	watch    int    // bytes still to ask about
	next     int    // the next difference, if known, or -1
}

func (m *Model) codeRun(ctx context.Context, target []byte, source Source, r Run, mv *moves) error {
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
			now := m.refs.code(ref, mv, ref.Get(p.old[at:]), ref.Get(p.now[at:]), r.New-r.Old, p.changes)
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

// before returns the up to four bytes before at, the latest highest.
func before(b []byte, at int) uint32 {
	if at >= 4 {
		return binary.LittleEndian.Uint32(b[at-4:])
	}
	var w uint32
	for _, x := range b[:at] {
		w = w>>8 | uint32(x)<<24
	}
	return w
}

func (m *diffModel) codeByte(p *pass, at int) {
	class, changes := uint32(p.class(at)), p.changes
	old, past, oldPast := uint32(p.old[at]), before(p.now, at), before(p.old, at)
	ahead := uint32(p.old[min(at+1, len(p.old)-1)]) | uint32(p.old[min(at+2, len(p.old)-1)])<<8
	last := byte(past>>24 - oldPast>>24)
	var carry byte
	if past>>24 < oldPast>>24 {
		carry = 1
	}
	column := uint32(p.start+at) & 3
	beside := &m.beside[uint16(oldPast>>16)^uint16(old>>5*0x2525)]
	if at != p.next {
		ctx := cm.Contexts{
			cm.Hash(class, changes&0xffffff),
			cm.Hash(1<<8|class, old|past>>24<<8|changes&3<<16),
			cm.Hash(2<<8|class, old|past>>16<<8|changes&1<<24),
			cm.Hash(3<<8|class, old|ahead<<8|changes&1<<24),
			cm.Hash(4<<8|class, uint32(last)|uint32(carry)<<8|changes&0x8888<<9|column<<30),
			cm.Hash(5<<8|class|old<<16, oldPast>>8|uint32(m.leading[0])<<24),
		}
		if !m.differs.Code(m.c, &ctx, int(class), int(class<<10|changes&0xff|min(uint32(*beside), 1)<<8|(old+uint32(*beside))&256<<1), p.now[at] != byte(old)) {
			p.changes <<= 1
			*beside = 0
			p.watch--
			return
		}
	}
	guesses, led := m.leading, uint8(0)
	if changes&1 != 0 {
		guesses, led = [2]byte{m.following[last] + carry, byte(past - oldPast)}, 1
	}
	prediction := cm.Prediction{
		Contexts: cm.Contexts{
			cm.Hash(class, old|uint32(last)<<8|uint32(carry)<<16),
			cm.Hash(class, old|past>>24<<8),
			cm.Hash(class, past>>16),
			cm.Hash(class|old<<8, past>>8),
			cm.Hash(class, old|ahead<<8),
			cm.Hash(class, (old+uint32(*beside))&255|min(uint32(*beside), 1)<<8|changes&7<<9),
		},
		Set: int(class), Direct: byte(old),
		Guesses: [2]cm.Guess{
			{Byte: byte(old) + guesses[0], Trust: 1 + led<<4 + m.guessed[0]&15},
			{Byte: byte(old) + guesses[1], Trust: 1 + led<<4 + m.guessed[1]&15},
		},
	}
	now := m.value.Code(m.c, &prediction, p.now[at])
	if m.c.Decoding() {
		p.now[at] = now
	}
	diff := now - byte(old)
	*beside = diff
	for i, guess := range guesses {
		m.guessed[i] = m.guessed[i]<<1 | uint8(rangecode.Int(diff == guess))
	}
	if led != 0 {
		m.following[last] = diff - carry
	} else if diff != m.leading[0] {
		m.leading = [2]byte{diff, m.leading[0]}
	}
	p.changes, p.watch = changes<<1|1, watched
}

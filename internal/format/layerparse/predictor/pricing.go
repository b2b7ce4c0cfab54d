package predictor

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz/zstd"
)

const (
	pricingMargin = 12  // bytes at the end of a block that are not searched
	pricingEnough = 250 // a match that ends the search
)

// pricing predicts the best zstd level of klauspost/compress, which podman uses
// for zstd:chunked. It remembers the latest two positions of each four bytes
// and of each eight, and takes the candidate that saves the most bits. The
// encoder's long table has 32 MB. A smaller one costs a few corrections.
type pricing struct {
	*scene
	Profile
	short, long []int32 // two entries for each hash, the latest first
	repeats     zstd.Repeats
	// literalCost is the bits of a literal in this block, in units of 1/1024.
	literalCost int
	// matches counts those of the block, of which the latest ends at matched.
	matches, matched int
	entered          int // the first position that is neither entered nor passed over

	// best is the leader of a search, and saving the bits that it saves.
	best   match
	saving int
}

func (f *pricing) reset(p Profile) {
	*f = pricing{
		scene: f.scene, Profile: p, repeats: zstd.FirstRepeats(),
		short: cleared(f.short, 2<<p.HashBits), long: cleared(f.long, 2<<p.LongBits),
	}
}

func (f *pricing) slide(n int) {
	rebase(f.short, n)
	rebase(f.long, n)
}

func (f *pricing) begin() {
	f.matches, f.matched, f.entered = 0, f.start, f.start
	f.literalCost = max(entropy(f.text[f.start:f.end])<<10/max(f.end-f.start, 1), 1<<10)
}

// entropy is the bits that p takes by the frequencies of its bytes, each value's rounded up.
func entropy(p []byte) (total int) {
	if len(p) == 0 {
		return 0
	}
	var counts [256]int
	for _, b := range p {
		counts[b]++
	}
	all := log2(len(p))
	for _, n := range counts {
		if n > 0 {
			total += (n*(all-log2(n)) + 1<<log2Bits - 1) >> log2Bits
		}
	}
	return total
}

const log2Bits = 24

// log2 has log2Bits binary places. Floating point might differ between machines.
func log2(n int) int {
	result := bits.Len(uint(n)) - 1
	x := uint64(n) << (31 - result)
	for range log2Bits {
		x = x * x >> 31
		result = result<<1 | int(x>>32)
		x >>= x >> 32
	}
	return result
}

func (f *pricing) shortPair(p int) *[2]int32 {
	return (*[2]int32)(f.short[2*slot(f.word(p), 4, factor4, uint(f.HashBits)):])
}

func (f *pricing) longPair(p int) *[2]int32 {
	return (*[2]int32)(f.long[2*slot(f.word(p), 8, factor8, uint(f.LongBits)):])
}

// enterTo enters the positions before end.
func (f *pricing) enterTo(end int) {
	for ; f.entered < end; f.entered++ {
		short, long, p := f.shortPair(f.entered), f.longPair(f.entered), int32(f.entered)
		*short, *long = [2]int32{p, short[0]}, [2]int32{p, long[0]}
	}
}

func (f *pricing) guess(pos int) match {
	if f.end-f.start < goDoubleLeast {
		return f.none()
	}
	if pos == f.start && f.measure(pos+1, pos, f.end) == f.end-pos-1 {
		f.entered = f.end
		return match{start: pos + 1, length: f.end - pos - 1, dist: 1}
	}
	for p := pos; p < f.end-pricingMargin; p += 1 + (p-pos)>>9 {
		f.best = match{}
		f.offerPair(p, f.longPair(p))
		f.offerPair(p, f.shortPair(p))
		if f.matches >= goDoubleSettled && f.best.length < pricingEnough {
			f.offerRepeats(p)
		}
		f.entered = p
		f.enterTo(p + 1)
		if f.best.length == 0 {
			continue
		}
		if f.best.length < pricingEnough {
			f.lookAhead(p)
		}
		return f.best
	}
	return f.none()
}

func (f *pricing) offerPair(p int, pair *[2]int32) {
	f.offer(p, int(pair[0]), 0)
	f.offer(p, int(pair[1]), 0)
}

// offerRepeats tries the repeat codes at p, p+1 and p+3, until one leads.
func (f *pricing) offerRepeats(p int) {
	for _, at := range [...]int{p, p + 1, p + 3} {
		if f.best.alt != 0 || at == p+3 && f.best.dist == 0 {
			return
		}
		if at == p && p != f.matched {
			continue
		}
		for i, dist := range f.repeats.Slots(uint32(at - p)) {
			f.offer(at, at-int(dist), i+1)
		}
	}
}

// lookAhead tries the next two positions, and the distances that continue well after the leader.
func (f *pricing) lookAhead(p int) {
	f.offer(p+1, int(f.shortPair(p + 1)[0]), 0)
	f.offerPair(p+1, f.longPair(p+1))
	f.offerPair(p+2, f.longPair(p+2))
	if f.best.start > p-2 && f.best.end() < f.end-pricingMargin {
		for _, after := range *f.longPair(f.best.end()) {
			f.offer(f.best.start+2, int(after)-f.best.length+2, 0)
		}
	}
}

// offer makes the match at p from q the leader if it saves more.
func (f *pricing) offer(p, q, alt int) {
	if !f.agrees(p, q, f.Window) {
		return
	}
	// A rival of a long leader must agree near the leader's end.
	if end := f.best.end(); f.best.length > 16 &&
		(end == f.end || end+2 < f.end && end-8 > p+4 && f.quad(end-8) != f.quad(end-8-p+q)) {
		return
	}
	m := match{start: p, length: f.measure(p, q, f.end), dist: p - q, alt: alt}
	if f.best.alt == 0 {
		m = f.widen(m, f.matched)
	}
	saving := m.length*f.literalCost>>10 - price(m)
	if saving < 0 {
		m.length = 0
	}
	if f.best.length == 0 || m.length > 0 && saving-f.saving > (m.start-f.best.start)*f.literalCost>>10 {
		f.best, f.saving = m, saving
	}
}

// price is about the bits that the length and distance of m take with zstd's predefined tables.
func price(m match) int {
	offset := m.dist + 3
	if m.alt != 0 {
		offset = m.alt
	}
	n := 8 + bits.Len(uint(offset)) + zstd.LengthBits(m.length)
	if m.length < 6 {
		n--
	}
	return n
}

func (f *pricing) follow(m match, _ int) {
	f.repeats.Use(uint32(m.dist), m.alt-1, uint32(m.start-f.matched))
	f.matches, f.matched = f.matches+1, m.end()
	last := f.end - pricingMargin - 4
	if m.alt != 0 {
		last += 8
	}
	f.enterTo(min(m.end(), last))
}

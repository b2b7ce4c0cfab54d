package xz

import (
	"math"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const (
	// horizon is the most positions that one search looks ahead.
	horizon = 2048
	// repriceEvery is how many matches are coded between two sets of price tables.
	repriceEvery = 256
)

// history is what the price of the next symbol depends on.
type history struct {
	state   uint32
	repeats [4]uint32
}

func (h history) after(s step) history {
	slot := lz.FirstSlot(s.dist, h.repeats[:])
	switch {
	case s.dist == 0:
		h.state = afterLiteral[h.state]
		return h
	case slot == lz.Explicit:
		h.state, slot = pick(h.state, 7, 10), 3
	case s.length == 1:
		h.state = pick(h.state, 9, 11)
	default:
		h.state = pick(h.state, 8, 11)
	}
	for ; slot > 0; slot-- {
		h.repeats[slot&3] = h.repeats[(slot-1)&3]
	}
	h.repeats[0] = s.dist
	return h
}

func pick(state, afterLit, afterMatch uint32) uint32 {
	if state < literalState {
		return afterLit
	}
	return afterMatch
}

// arrival is the cheapest known way to a position: a step and, if resume is not
// zero, a literal and that many more bytes from the last distance. With resume,
// the step may be empty. Patched code is mostly such interrupted matches.
type arrival struct {
	price uint32
	step
	resume uint32
	history
}

var literal = step{length: 1}

// optimizer chooses matches by a shortest path over their prices.
type optimizer struct {
	pricer
	text     []byte
	finder   *treeFinder
	base     int // the position of arrivals[0]
	reached  int // the last arrival that has a price
	arrivals [horizon + 2*niceLen + 2]arrival
}

// parse appends, last first, the steps from pos to the next point through which
// every path goes.
func (o *optimizer) parse(pos int, steps []step) []step {
	if o.sincePriced >= repriceEvery {
		o.refreshPrices()
	}
	o.base, o.reached = pos, 0
	o.arrivals[0] = arrival{history: history{o.state, o.repeats}}
	i := 0
	for ; i == 0 || i < min(o.reached, horizon); i++ {
		if i > 0 {
			o.settle(i)
		}
		if long := o.expand(i); long.length > 0 {
			o.skip(pos+i, int(long.length))
			steps = append(steps, long)
			break
		}
	}
	for i > 0 {
		a := &o.arrivals[i]
		if a.resume > 0 {
			o.settle(i)
			steps = append(steps, step{a.resume, a.repeats[0]}, literal)
		}
		if a.length > 0 {
			steps = append(steps, a.step)
		}
		i -= a.span()
	}
	return steps
}

func (a *arrival) span() int { return int(a.length + a.resume + min(a.resume, 1)) }

// settle works out the history of an arrival that can no longer improve.
func (o *optimizer) settle(i int) {
	a := &o.arrivals[i]
	if a.history = o.arrivals[i-a.span()].history; a.length > 0 {
		a.history = a.after(a.step)
	}
	if a.resume > 0 {
		a.state = pick(afterLiteral[a.state], 8, 11)
	}
}

// skip passes over a long match. Only its end is indexed: what starts earlier in
// it is in the index already, from its first occurrence.
func (o *optimizer) skip(pos, length int) {
	if length == maxMatch {
		return
	}
	for at := pos + length - niceLen/4; at < pos+length; at++ {
		o.finder.find(at)
	}
}

func (o *optimizer) reach(i int) {
	for ; o.reached < i; o.reached++ {
		o.arrivals[o.reached+1].price = math.MaxUint32
	}
}

func (o *optimizer) offer(i int, price uint32, s step, resume uint32) {
	if a := &o.arrivals[i]; price < a.price {
		a.price, a.step, a.resume = price, s, resume
	}
}

// expand offers every step from arrival i, unless it finds a match so long that
// it returns it instead.
func (o *optimizer) expand(i int) (long step) {
	from, pos := &o.arrivals[i], o.base+i
	limit := min(maxMatch, len(o.text)-pos)
	var repeated [4]int
	for slot, dist := range from.repeats {
		if int(dist) <= pos && o.text[pos-int(dist)] == o.text[pos] && lz.FirstSlot(dist, from.repeats[:]) == slot {
			if repeated[slot] = sharedLen(o.text, pos-int(dist), pos, 1, limit); repeated[slot] > int(long.length) {
				long = step{uint32(repeated[slot]), dist}
			}
		}
	}
	if long.length == maxMatch {
		return long
	}
	matches := o.finder.find(pos)
	if n := len(matches); n > 0 && matches[n-1].length == niceLen {
		// A new distance costs a few bytes more than a recent one.
		if length := uint32(sharedLen(o.text, pos-int(matches[n-1].dist), pos, niceLen, limit)); length > long.length+2 || long.length < niceLen {
			long = step{length, matches[n-1].dist}
		}
	}
	if long.length >= niceLen {
		return long
	}
	o.offerByte(i, repeated[0] > 0)
	for slot, length := range repeated {
		if length >= minMatch {
			o.offerRepeat(i, slot, uint32(length))
		}
	}
	o.offerMatches(i, matches, uint32(max(repeated[0]+1, minMatch)))
	return step{}
}

func (o *optimizer) offerByte(i int, repeats bool) {
	from, pos := &o.arrivals[i], o.base+i
	o.reach(i + 1)
	if from.price < o.arrivals[i+1].price {
		o.offer(i+1, from.price+o.literalPrice(o.text, pos, from.state, from.repeats[0]), literal, 0)
	}
	if repeats {
		o.offer(i+1, from.price+o.byteRepeatPrice(pos, from.state), step{1, from.repeats[0]}, 0)
	} else if o.arrivals[i+1].step != literal || o.arrivals[i+1].resume > 0 {
		o.offerResume(i, from.price, from.state, step{0, from.repeats[0]})
	}
}

func (o *optimizer) offerRepeat(i, slot int, length uint32) {
	from, pos := &o.arrivals[i], o.base+i
	price, dist, lens := from.price+o.repeatPrice(pos, from.state, slot), from.repeats[slot], &o.repLens[pos&3]
	o.reach(i + int(length))
	for n := uint32(minMatch); n <= length; n++ {
		o.offer(i+int(n), price+lens[n], step{n, dist}, 0)
	}
	o.offerResume(i, price+lens[length], pick(from.state, 8, 11), step{length, dist})
}

// offerMatches offers new distances, for lengths from n up.
func (o *optimizer) offerMatches(i int, matches []step, n uint32) {
	from, pos := &o.arrivals[i], o.base+i
	base, lens := from.price+o.isMatch[from.state][pos&3].price(1)+o.isRep[from.state].price(0), &o.matchLens[pos&3]
	for _, m := range matches {
		if m.length < n {
			continue
		}
		o.reach(i + int(m.length))
		price := base + o.distancePrice(m.dist, n)
		for ; ; n++ {
			if o.offer(i+int(n), price+lens[n], step{n, m.dist}, 0); n == m.length {
				break
			}
			if n < minMatch+3 {
				price = base + o.distancePrice(m.dist, n+1)
			}
		}
		o.offerResume(i, price+lens[n], pick(from.state, 7, 10), m)
		n++
	}
}

// offerResume follows s, which costs price and leads to state, with a literal and
// more bytes from the same distance.
func (o *optimizer) offerResume(i int, price, state uint32, s step) {
	pos := o.base + i + int(s.length) + 1
	if int(s.dist) >= pos || pos+minMatch > len(o.text) || o.text[pos-int(s.dist)] != o.text[pos] {
		return
	}
	length := sharedLen(o.text, pos-int(s.dist), pos, 1, min(niceLen, len(o.text)-pos))
	if length < minMatch {
		return
	}
	price += o.literalPrice(o.text, pos-1, state, s.dist) + o.repeatPrice(pos, afterLiteral[state], 0) + o.repLens[pos&3][length]
	o.reach(pos - o.base + length)
	o.offer(pos-o.base+length, price, s, uint32(length))
}

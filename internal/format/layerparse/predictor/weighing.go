package predictor

import "math/bits"

const (
	tripleBits = 15
)

// weighing predicts levels 2 to 9 of libdeflate. It chains four bytes, knows the
// latest position of each three, and weighs a later match's length against its distance.
type weighing struct {
	chains
	triples [1 << tripleBits]int32
	entered int // the first position that is not among the triples
	// least is the shortest match. libdeflate derives it from the literals of
	// each block, and this finder learns it from its mistakes.
	least  int
	latest match
}

func (f *weighing) reset(p Profile) {
	f.chains.reset(p)
	clear(f.triples[:])
	f.entered, f.least, f.latest = 0, minMatch, match{}
}

// search is longest with the help of the latest position of p's three bytes.
func (f *weighing) search(p, beat, tries int) match {
	if p+4 >= f.end {
		return match{}
	}
	q := 0
	for f.entered = max(f.entered, f.floor); f.entered <= p; f.entered++ {
		q = swap(&f.triples[slot(f.word(f.entered)&0xffffff, 4, factorGo4, tripleBits)], f.entered)
	}
	if m := f.longest(p, max(beat, minMatch), tries); m.length > 0 || beat >= minMatch {
		return m
	}
	if f.reaches(p, q, f.Window) && (f.quad(p)^f.quad(q))<<8 == 0 {
		return match{start: p, length: minMatch, dist: p - q}
	}
	return match{}
}

func (f *weighing) guess(pos int) match {
	for p := pos; p < f.end; p++ {
		if m := f.search(p, f.least-1, f.Depth); m.length > minMatch || m.length > 0 && m.dist <= f.Far {
			f.latest = f.putOff(m)
			return f.latest
		}
	}
	f.latest = f.none()
	return f.latest
}

// putOff looks up to Lazy positions on, with half the tries and a higher bar for each.
func (f *weighing) putOff(m match) match {
	for ahead := 1; ahead <= f.Lazy && m.length < f.Nice; ahead++ {
		later := f.search(m.start+ahead, m.length-1, f.Depth>>ahead)
		if gain := 4*(later.length-m.length) + bits.Len(uint(m.dist)) - bits.Len(uint(later.dist)); later.length > 0 && gain > 4*ahead-2 {
			m, ahead = later, 0
		}
	}
	return m
}

func (f *weighing) follow(m match, verdict int) {
	refused := verdict == dropped || verdict == wrong && m.start > f.latest.start
	switch {
	case verdict == wrong && m.length < f.least:
		f.least = m.length
	case refused && f.latest.length < 6:
		f.least = f.latest.length + 1
	}
}

package predictor

// stride is how many bytes the fast deflate encoders written in Go match in one go.
const stride = 1<<16 - 1

// strideEnd is the end of the stride that holds pos.
func (s *scene) strideEnd(pos int) int { return min(pos+stride-(pos-s.start)%stride, s.end) }

const (
	pairsBits   = 15
	pairsWindow = 1<<15 - 1
	pairsMargin = 11 // bytes at the end of a stride that are not searched
)

// pairs predicts level 5 of klauspost/compress, the default of pgzip and so of
// podman, buildah and skopeo, or if thorough its level 6. It remembers the
// latest position of each four bytes and the latest two of each seven.
type pairs struct {
	*scene
	thorough bool
	short    [1 << pairsBits]int32
	long     [1 << pairsBits][2]int32
	// found is the latest result of a search, which may be too long for one
	// token, and rest what the truth has yet to confirm of it.
	found, rest match
	// peeked is the last position that the search looked at.
	peeked int
	// stop is the end of the stride, and again the distance of its latest match.
	stop, again int
}

func (f *pairs) reset(p Profile) { *f = pairs{scene: f.scene, thorough: p.has(Thorough)} }

func (f *pairs) begin() { f.rest, f.peeked, f.stop = match{}, 0, 0 }

func (f *pairs) shortEntry(p int) *int32 { return &f.short[slot(f.word(p), 4, factor4, pairsBits)] }

func (f *pairs) longEntry(p int) *[2]int32 { return &f.long[slot(f.word(p), 7, factor7, pairsBits)] }

// push enters p among the long entries and returns what was there.
func (f *pairs) push(p int) [2]int32 {
	entry := f.longEntry(p)
	old := *entry
	*entry = [2]int32{int32(p), old[0]}
	return old
}

func (f *pairs) guess(pos int) match {
	for ; f.rest.length == 0 && pos < f.end; pos = f.stop {
		if pos >= f.stop {
			f.stop, f.again = f.strideEnd(pos), 1
		}
		if m := f.search(pos); m.length > 0 {
			f.found = f.widen(f.improve(m), pos)
			f.rest = f.found
		}
	}
	if f.rest.length == 0 {
		f.rest = f.none()
	}
	return firstToken(f.rest)
}

// firstToken is as much of m as a deflate token holds, leaving enough for another.
func firstToken(m match) match {
	switch {
	case m.length > maxDeflate+minMatch:
		m.length = maxDeflate
	case m.length > maxDeflate:
		m.length = maxDeflate - minMatch
	}
	return m
}

// search probes ever more sparsely from pos on, until some entry agrees.
func (f *pairs) search(pos int) match {
	pace := 6
	if f.thorough {
		pace = 7
	}
	for p, last := max(pos, f.peeked+1), f.stop-pairsMargin; ; {
		next := p + 1 + (p-pos)>>(pace&7)
		if next > last {
			return match{}
		}
		near, far := swap(f.shortEntry(p), p), f.push(p)
		var m match
		switch {
		case f.agrees(p, int(far[0]), pairsWindow) || f.agrees(p, int(far[1]), pairsWindow):
			m = f.longer(f.longer(m, p, int(far[0])), p, int(far[1]))
			f.push(next)
		case f.agrees(p, near, pairsWindow):
			m = f.rivals(f.longer(m, p, near), next, f.push(next))
		default:
			p = next
			continue
		}
		*f.shortEntry(next), f.peeked = int32(next), next
		if m.length == maxDeflate {
			m.length = f.measure(m.start, m.start-m.dist, f.stop)
		}
		return m
	}
}

// rivals tries the long entries of next against a match from a short entry.
func (f *pairs) rivals(m match, next int, far [2]int32) match {
	if f.thorough {
		if again := f.longer(m, m.start+1, m.start+1-f.again); again != m {
			return again
		}
	}
	first := f.longer(m, next, int(far[0]))
	if first != m && !f.thorough {
		return first
	}
	return f.longer(first, next, int(far[1]))
}

// longer is the match at p from q if, within one token, it beats m.
func (f *pairs) longer(m match, p, q int) match {
	if f.agrees(p, q, pairsWindow) {
		if n := f.measure(p, q, min(p+maxDeflate, f.stop)); n > m.length {
			return match{start: p, length: n, dist: p - q}
		}
	}
	return m
}

// improve tries, in the place of m, the distances that continue well after it.
// The first two bytes need not agree.
func (f *pairs) improve(m match) match {
	if m.length >= 30 && !f.thorough || m.end() >= f.stop-pairsMargin {
		return m
	}
	p := m.start + 2
	for _, after := range *f.longEntry(m.end()) {
		q := int(after) - m.length + 2
		if f.reaches(p, q, pairsWindow) {
			if n := f.measure(p, q, f.stop); n > m.length {
				m = match{start: p, length: n, dist: p - q}
			}
		}
		if !f.thorough {
			break
		}
	}
	return m
}

func (f *pairs) follow(m match, _ int) {
	switch {
	case m == firstToken(f.rest):
		f.rest.start += m.length
		if f.rest.length -= m.length; f.rest.length == 0 {
			f.cover(f.found)
		}
	case m.end() > f.rest.start:
		f.rest, f.peeked = match{}, m.start
		f.cover(m)
	}
}

// cover enters a sample of the positions inside m.
func (f *pairs) cover(m match) {
	end := max(m.end(), f.peeked+1)
	if f.again = m.dist; f.thorough {
		f.coverAll(end)
		return
	}
	if end >= f.stop-pairsMargin {
		return
	}
	first, last := end-m.length+1, end-1
	f.enter(first)
	f.push(first + 1)
	*f.shortEntry(first + 2) = int32(first + 2)
	for p := first + 4; p < last; p += 3 {
		f.push(p)
		*f.shortEntry(p + 1) = int32(p + 1)
	}
	f.enter(last)
}

// coverAll enters the positions from those that were searched to end. At the
// end of a stride it enters every other one.
func (f *pairs) coverAll(end int) {
	if end >= f.stop-pairsMargin {
		for p := f.peeked + 1; p < f.stop-8; p += 2 {
			f.enter(p)
		}
		return
	}
	for p := f.peeked + 1; p < end-1; p += 2 {
		f.enter(p)
		f.push(p + 1)
	}
}

// enter puts p among both kinds of entries.
func (f *pairs) enter(p int) {
	f.push(p)
	*f.shortEntry(p) = int32(p)
}

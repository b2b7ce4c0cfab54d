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
// podman, buildah and skopeo. It remembers the latest position of each four
// bytes and the latest two of each seven.
type pairs struct {
	*scene
	short [1 << pairsBits]int32
	long  [1 << pairsBits][2]int32
	// found is the latest result of a search, which may be too long for one
	// token, and rest what the truth has yet to confirm of it.
	found, rest match
	// peeked is the last position that the search looked at.
	peeked int
	// stop is the end of the stride.
	stop int
}

func (f *pairs) reset(Profile) {
	clear(f.short[:])
	clear(f.long[:])
}

func (f *pairs) begin() { f.rest, f.peeked, f.stop = match{}, 0, 0 }

func (f *pairs) slide(n int) {
	rebase(f.short[:], n)
	for i := range f.long {
		rebase(f.long[i][:], n)
	}
}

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
			f.stop = f.strideEnd(pos)
		}
		if m := f.search(pos); m.length > 0 {
			f.found = f.widen(f.improve(m), pos)
			f.rest = f.found
		}
	}
	if f.rest.length == 0 {
		return f.none()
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
	p := max(pos, f.peeked+1)
	for last := f.stop - pairsMargin; ; {
		next := p + 1 + (p-pos)>>6
		if next > last {
			return match{}
		}
		near, far := swap(f.shortEntry(p), p), f.push(p)
		var m match
		if f.agrees(p, int(far[0]), pairsWindow) || f.agrees(p, int(far[1]), pairsWindow) {
			m = f.longer(f.longer(m, p, int(far[0])), p, int(far[1]))
			f.push(next)
		} else if f.agrees(p, near, pairsWindow) {
			m = f.longer(m, p, near)
			for _, q := range f.push(next) {
				if m.start == p {
					m = f.longer(m, next, int(q))
				}
			}
		} else {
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

// longer is the match at p from q if, within one token, it beats m.
func (f *pairs) longer(m match, p, q int) match {
	if f.agrees(p, q, pairsWindow) {
		if n := f.measure(p, q, min(p+maxDeflate, f.stop)); n > m.length {
			return match{start: p, length: n, dist: p - q}
		}
	}
	return m
}

// improve tries, in the place of a short match, the distance that continues
// best after it. The first two bytes need not agree.
func (f *pairs) improve(m match) match {
	if m.length >= 30 || m.end() >= f.stop-pairsMargin {
		return m
	}
	p, dist := m.start+2, m.end()-int(f.longEntry(m.end())[0])
	if f.reaches(p, p-dist, pairsWindow) {
		if n := f.measure(p, p-dist, f.stop); n > m.length {
			return match{start: p, length: n, dist: dist}
		}
	}
	return m
}

func (f *pairs) follow(m match) {
	switch {
	case m == firstToken(f.rest):
		f.rest.start += m.length
		if f.rest.length -= m.length; f.rest.length == 0 {
			f.cover(max(f.found.end(), f.peeked+1), f.found.length)
		}
	case m.end() > f.rest.start:
		f.rest, f.peeked = match{}, 0
		f.cover(m.end(), m.length)
	}
}

// cover enters a sample of the n positions before end.
func (f *pairs) cover(end, n int) {
	if end >= f.stop-pairsMargin {
		return
	}
	first, last := end-n+1, end-1
	f.push(first)
	f.push(first + 1)
	*f.shortEntry(first) = int32(first)
	*f.shortEntry(first + 2) = int32(first + 2)
	for p := first + 4; p < last; p += 3 {
		f.push(p)
		*f.shortEntry(p + 1) = int32(p + 1)
	}
	f.push(last)
	*f.shortEntry(last) = int32(last)
}

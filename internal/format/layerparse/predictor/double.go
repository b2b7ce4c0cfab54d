package predictor

const maxZstdBlock = 128 << 10

// double is what the default zstd levels of libzstd and klauspost/compress
// share. They remember the latest position of each Least bytes and of each
// eight, and try the latest two distances again.
type double struct {
	*scene
	Profile
	short, long []int32
	factor      uint64 // of the short hash
	recent      [2]int
	// tryOlder is where the older of the recent distances is worth a try.
	tryOlder int
}

func (f *double) reset(p Profile) {
	*f = double{
		scene: f.scene, Profile: p, factor: [...]uint64{factor4, factor5, factor6, factor7}[p.Least-4],
		short: cleared(f.short, 1<<p.HashBits), long: cleared(f.long, 1<<p.LongBits),
	}
}

func (f *double) slide(n int) {
	rebase(f.short, n)
	rebase(f.long, n)
}

// swapShort enters p by its first bytes and returns the position that it replaces.
func (f *double) swapShort(p int) int { return swap(f.shortEntry(p), p) }

func (f *double) swapLong(p int) int { return swap(f.longEntry(p), p) }

func (f *double) shortEntry(p int) *int32 {
	return &f.short[slot(f.word(p), uint(f.Least), f.factor, uint(f.HashBits))]
}

func (f *double) longEntry(p int) *int32 {
	return &f.long[slot(f.word(p), 8, factor8, uint(f.LongBits))]
}

// take is the whole match at p from q.
func (f *double) take(p, q, alt int) match {
	return match{start: p, length: f.measure(p, q, f.end), dist: p - q, alt: alt}
}

// older returns the match at pos with the older recent distance, if that is tried there.
func (f *double) older(pos int) (match, bool) {
	if q := pos - f.recent[1]; pos == f.tryOlder && f.agrees(pos, q, f.Window) {
		return f.take(pos, q, 1), true
	}
	return match{}, false
}

// remember makes the distance of m the latest, and reports whether m is one that older gives.
func (f *double) remember(m match) (wasOlder bool) {
	if m.alt == 0 || m.dist != f.recent[0] {
		f.recent = [2]int{m.dist, f.recent[0]}
	}
	return m.alt != 0 && m.start == f.tryOlder
}

const (
	goDoubleMargin = 10 // bytes at the end of a block that are not searched
	goDoubleLeast  = 16 // a shorter block is not searched at all
	// Recent distances are not tried until a block has so many matches.
	goDoubleSettled = 3
)

// goDouble predicts the default zstd level of klauspost/compress, which podman and BuildKit use.
type goDouble struct {
	double
	// alone is set for a block that is all of its frame, which the encoder
	// treats a little differently.
	alone bool
	// matches counts those of the block, and lastSpelt is the end of the
	// latest that gave its distance.
	matches, lastSpelt int
}

func (f *goDouble) begin() {
	f.alone = f.start == f.floor && f.end-f.start < maxZstdBlock
	f.matches, f.tryOlder, f.lastSpelt = 0, 0, f.start
}

func (f *goDouble) guess(pos int) match {
	last := f.end - goDoubleMargin
	if pos >= last || f.end-f.start < goDoubleLeast {
		return f.none()
	}
	if m, ok := f.older(pos); ok {
		hashed := pos
		if f.alone {
			hashed = f.lastSpelt
		}
		*f.longEntry(pos), *f.shortEntry(hashed) = int32(pos), int32(pos)
		return m
	}
	for p := pos; p < last; p += 1 + (p-pos)>>7 {
		far, near := f.swapLong(p), f.swapShort(p)
		switch again := p + 1 - f.recent[0]; {
		case f.matches >= goDoubleSettled && f.agrees(p+1, again, f.Window):
			return f.widen(f.take(p+1, again, 1), pos+1)
		case f.agrees(p, far, f.Window):
			return f.widen(f.take(p, far, 0), pos)
		case f.agrees(p, near, f.Window):
			if far = f.swapLong(p + 1); f.agrees(p+1, far, f.Window) {
				return f.widen(f.take(p+1, far, 0), pos)
			}
			return f.widen(f.take(p, near, 0), pos)
		}
	}
	return f.none()
}

func (f *goDouble) follow(m match, _ int) {
	end, wasOlder := m.end(), f.remember(m)
	f.matches++
	if wasOlder || m.alt == 0 && (f.matches > goDoubleSettled || f.alone && f.matches == goDoubleSettled) {
		f.tryOlder = end
	}
	if m.alt == 0 && end < f.end-goDoubleMargin {
		f.lastSpelt = end
		f.swapLong(m.start + 1)
		f.swapLong(end - 2)
		f.swapShort(m.start + 2)
		f.swapShort(end - 1)
	}
}

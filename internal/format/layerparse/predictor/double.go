package predictor

const (
	doubleShortBits = 15
	doubleLongBits  = 17
	doubleMargin    = 10 // bytes at the end of a block that are not searched
	doubleLeast     = 16 // a shorter block is not searched at all
	// Repeats are not tried until a block has so many matches.
	doubleSettled = 3
)

// double predicts the default zstd level of klauspost/compress, which podman
// and BuildKit use. It remembers the latest position of each five bytes and of
// each eight.
type double struct {
	*scene
	short  [1 << doubleShortBits]int32
	long   [1 << doubleLongBits]int32
	window int
	// alone is set for a block that is all of its frame, which the encoder
	// treats a little differently.
	alone bool
	// recent holds the latest two distances, and matches counts those in the block.
	recent  [2]int
	matches int
	// tryOlder is where the older of the recent distances is worth a try.
	tryOlder int
	// lastSpelt is the end of the latest match that gave its distance.
	lastSpelt int
}

func (f *double) reset(p Profile) {
	clear(f.short[:])
	clear(f.long[:])
	f.window = p.Window
}

func (f *double) begin() {
	f.alone = f.start == f.floor && f.end-f.start < maxZstdBlock
	f.matches, f.tryOlder = 0, 0
}

func (f *double) slide(n int) {
	rebase(f.short[:], n)
	rebase(f.long[:], n)
}

func (f *double) shortEntry(p int) *int32 {
	return &f.short[slot(f.word(p), 5, factor5, doubleShortBits)]
}

func (f *double) longEntry(p int) *int32 { return &f.long[slot(f.word(p), 8, factor8, doubleLongBits)] }

// take is the whole match at p from q.
func (f *double) take(p, q, alt int) match {
	return match{start: p, length: f.measure(p, q, f.end), dist: p - q, alt: alt}
}

func (f *double) guess(pos int) match {
	last := f.end - doubleMargin
	if pos >= last || f.end-f.start < doubleLeast {
		return f.none()
	}
	if q := pos - f.recent[1]; pos == f.tryOlder && f.agrees(pos, q, f.window) {
		hashed := pos
		if f.alone {
			hashed = f.lastSpelt
		}
		*f.longEntry(pos), *f.shortEntry(hashed) = int32(pos), int32(pos)
		return f.take(pos, q, 1)
	}
	for p := pos; p < last; p += 1 + (p-pos)>>7 {
		far, near := swap(f.longEntry(p), p), swap(f.shortEntry(p), p)
		switch again := p + 1 - f.recent[0]; {
		case f.matches >= doubleSettled && f.agrees(p+1, again, f.window):
			return f.widen(f.take(p+1, again, 1), pos+1)
		case f.agrees(p, far, f.window):
			return f.widen(f.take(p, far, 0), pos)
		case f.agrees(p, near, f.window):
			if far = swap(f.longEntry(p+1), p+1); f.agrees(p+1, far, f.window) {
				return f.widen(f.take(p+1, far, 0), pos)
			}
			return f.widen(f.take(p, near, 0), pos)
		}
	}
	return f.none()
}

func (f *double) follow(m match) {
	end, older := m.end(), m.alt != 0 && m.start == f.tryOlder
	if m.alt == 0 || m.dist != f.recent[0] {
		f.recent = [2]int{m.dist, f.recent[0]}
	}
	f.matches++
	f.tryOlder = 0
	if older || m.alt == 0 && (f.matches > doubleSettled || f.alone && f.matches == doubleSettled) {
		f.tryOlder = end
	}
	if m.alt == 0 && end < f.end-doubleMargin {
		f.lastSpelt = end
		*f.longEntry(m.start + 1) = int32(m.start + 1)
		*f.longEntry(end - 2) = int32(end - 2)
		*f.shortEntry(m.start + 2) = int32(m.start + 2)
		*f.shortEntry(end - 1) = int32(end - 1)
	}
}

package predictor

// libDoubleMargin is the bytes at the end of a block that are not searched.
const libDoubleMargin = 8

// libDouble predicts levels 3 and 4 of libzstd, of which 3 is its default.
type libDouble struct {
	double
	// probed is the position at which the latest search succeeded.
	probed int
	// wrapped is set where libzstd searches in a slightly different way.
	wrapped bool
}

func (f *libDouble) begin() {
	f.wrapped = f.has(Wraps) && f.start-f.floor > f.Window
	if f.tryOlder, f.probed = 0, 0; f.start == f.floor {
		f.recent = [2]int{1, 4}
	}
}

// reach is the greatest distance at p. The window is counted from the block's end.
func (f *libDouble) reach(p int) int { return max(f.Window-(f.end-p)-1, 0) }

// agreesLong is agrees for eight bytes.
func (f *libDouble) agreesLong(p, q int) bool {
	return f.reaches(p, q, f.reach(p)) && f.word(q) == f.word(p)
}

func (f *libDouble) guess(pos int) match {
	last := f.end - libDoubleMargin
	if m, ok := f.older(pos); ok {
		f.swapLong(pos)
		f.swapShort(pos)
		return m
	}
	// The step grows by one for every 256 bytes without a match.
	for p, step := max(pos, f.floor+1), 1; p+step <= last; {
		f.probed = p
		far, near := f.swapLong(p), f.swapShort(p)
		if again := p + 1 - f.recent[0]; f.agrees(p+1, again, f.Window) {
			return f.take(p+1, again, 1)
		}
		if f.wrapped {
			step = 1 + (p-pos)>>8
		}
		if f.agreesLong(p, far) || f.agrees(p, near, f.reach(p)) {
			return f.settle(pos, p, step, far, near)
		}
		if p += step; p-pos >= step<<8 && !f.wrapped {
			step++
		}
	}
	return f.none()
}

// settle chooses among the entries for p, one of which agrees, and the long one a step on.
func (f *libDouble) settle(pos, p, step, far, near int) match {
	long, next := f.agreesLong(p, far), p+step
	if f.wrapped {
		next = p + 1
	}
	ahead := int(*f.longEntry(next))
	if f.wrapped && !long || !f.wrapped && step < 4 {
		f.swapLong(next)
	}
	if long {
		return f.widen(f.take(p, far, 0), pos)
	}
	m := f.take(p, near, 0)
	if f.agreesLong(next, ahead) {
		if later := f.take(next, ahead, 0); later.length > m.length || f.wrapped || !f.has(Thorough) {
			m = later
		}
	}
	return f.widen(m, pos)
}

func (f *libDouble) follow(m match, verdict int) {
	end, wasOlder := m.end(), f.remember(m)
	if end > f.end-libDoubleMargin {
		return
	}
	if f.tryOlder = end; wasOlder {
		return
	}
	inside := f.probed + 2
	if verdict == wrong && (f.probed < m.start || inside >= end) {
		inside = m.start + 2
	}
	f.swapLong(inside)
	f.swapLong(end - 2)
	f.swapShort(inside)
	f.swapShort(end - 1)
}

package predictor

// lazy predicts zlib, zlib-ng, miniz, GNU gzip, pigz, and Go from level 2 on.
// It takes the longest match, or puts it off while the next position has a longer one.
type lazy struct {
	chains
	// after is the search at the end of the latest guess, to save repeating it.
	after match
}

func (f *lazy) begin() {
	f.chains.begin()
	f.after = match{}
}

func (f *lazy) guess(pos int) match {
	for p := pos; p+f.Least <= f.end; p++ {
		m := f.after
		if m.start != p {
			m = f.worthwhile(p, f.Least-1, f.Depth)
		}
		if m.length == 0 {
			continue
		}
		if m = f.putOff(m); f.has(Absorbs) {
			m = f.absorb(m)
		}
		return m
	}
	return f.none()
}

func (f *lazy) putOff(m match) match {
	for m.length < f.Lazy {
		tries := f.Depth
		if m.length >= f.Good {
			tries = f.GoodDepth
		}
		later := f.worthwhile(m.start+1, m.length, tries)
		if later.length == 0 {
			break
		}
		m = later
	}
	return m
}

// absorb gives m up while the match after it, widened, leaves at most a byte of it.
func (f *lazy) absorb(m match) match {
	const widest = 256
	for {
		f.follow(m, right)
		if f.after = f.worthwhile(m.end(), f.Least-1, f.Depth); f.after.length == 0 {
			return m
		}
		wide := f.widen(f.after, max(m.start, f.after.end()-widest))
		if wide.start > m.start+1 {
			return m
		}
		m = wide
	}
}

func (f *lazy) follow(m match, _ int) {
	if m.length <= f.Insert {
		return
	}
	f.linkTo(m.start + 1)
	if f.has(LinksLast) {
		f.passTo(m.end() - 1)
	} else {
		f.passTo(m.end())
	}
}

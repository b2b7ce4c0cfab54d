package predictor

const (
	singleBits   = 14
	singleMargin = 15 // bytes at the end of a stride that are not searched
)

// single predicts BestSpeed of Go's compress/flate, the default of
// go-containerregistry. It remembers the latest position of each four bytes.
type single struct {
	*scene
	table [1 << singleBits]int32
	// matched is the end of the latest match.
	matched int
}

func (f *single) reset(Profile) { *f = single{scene: f.scene} }
func (f *single) begin()        { f.matched = 0 }

// probe enters p and returns the position that it replaces.
func (f *single) probe(p int) int {
	return swap(&f.table[slot(f.word(p), 4, factorGo4, singleBits)], p)
}

func (f *single) guess(pos int) match {
	for pos < f.end {
		stop := f.strideEnd(pos)
		// The step is pace/32, and adds to the pace. A probe straight after a match is free.
		pace := 32
		if pos == f.matched && (pos-f.start)%stride != 0 && pos < stop-singleMargin {
			f.probe(pos - 1)
			pace--
		}
		for p, step := pos, 1; p+step <= stop-singleMargin; step = pace >> 5 {
			if q := f.probe(p); f.agrees(p, q, deflateWindow) {
				return match{start: p, length: f.measure(p, q, min(p+maxDeflate, stop)), dist: p - q}
			}
			p, pace = p+step, pace+step
		}
		pos = stop
	}
	return f.none()
}

func (f *single) follow(m match, _ int) { f.matched = m.end() }

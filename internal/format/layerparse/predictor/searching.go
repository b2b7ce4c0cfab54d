package predictor

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz/zstd"
)

// searching stands in for the slower zstd encoders, none of which it imitates
// exactly. It takes what gains most among the repeat codes and the nearest
// positions with the same key, and looks up to Lazy positions on for more.
type searching struct {
	*Predictor
	places []int
}

func (f *searching) reset(Profile)     {}
func (f *searching) begin()            {}
func (f *searching) follow(match, int) {}

// gain is roughly what m saves, in quarters of a byte.
func gain(m match) int {
	if m.alt != 0 {
		return 4*m.length - m.alt
	}
	return 4*m.length - bits.Len(uint(m.dist+3))
}

// best is the match at p that gains most. It has no length if there is none.
func (f *searching) best(p int, repeats zstd.Repeats) (best match) {
	consider := func(m match) {
		if m.length >= f.profile.Least && (best.length == 0 || gain(m) > gain(best)) {
			best = m
		}
	}
	for i, dist := range repeats[:f.profile.Repeats] {
		consider(match{start: p, length: f.visible(p, int(dist)), dist: int(dist), alt: i + 1})
	}
	f.places = f.nearest(f.places[:0], p, f.profile.Depth)
	for _, q := range f.places {
		consider(match{start: p, length: f.measure(p, q, f.end), dist: p - q})
	}
	return best
}

func (f *searching) guess(pos int) match {
	at := func(p int) match { return f.best(p, f.repeats.Slots(uint32(p-f.matched))) }
	for p := pos; p+8 < f.end && f.work < 0; p += 1 + (p-pos)>>8 {
		m := at(p)
		if m.length == 0 {
			continue
		}
		for ahead := 1; ahead <= f.profile.Lazy && m.start+ahead+8 < f.end && f.work < 0; ahead++ {
			if later := at(m.start + ahead); later.length > 0 && gain(later) > gain(m)+3*ahead+1-4*min(later.alt, 1) {
				m, ahead = later, 0
			}
		}
		if m.alt == 0 {
			m = f.widen(m, pos)
		}
		return m
	}
	return f.none()
}

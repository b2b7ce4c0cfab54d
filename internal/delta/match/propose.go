package match

const (
	// candidates is how many places of one seed are compared.
	candidates = 16
	// minAgreement is the least agreement for which a diagonal is tried.
	minAgreement = 12
	// retryEvery is how often the recent diagonals are looked at again. They
	// carry the search through tables in which no seed survives.
	retryEvery = 8
	// After this many bytes of new data, only some seeds are looked up.
	barrenAfter = 1 << 10
)

// propose looks for a diagonal that does better here than those being followed.
func (s *search) propose() {
	ahead := s.target[s.at:]
	if len(ahead) < seedLen {
		return
	}
	x, h := s.index, hashSeed(load(ahead))
	mask, barren := x.sampleMask, s.at-s.lastHit > barrenAfter
	if barren {
		mask |= 7 << 24
	}
	sampled, retry := h&mask == 0, !barren && s.at%retryEvery == 0
	if !sampled && !retry {
		return
	}

	bar := min(minAgreement, len(ahead)) - 1
	for i := range s.trails {
		r := &s.trails[i]
		// A tie is worth trying: its differences may be more regular.
		bar = max(bar, agreement(ahead, r.data[s.at+r.shift:])-1)
	}
	winner := diagonal{source: newData}
	if retry {
		for _, d := range s.recent {
			if data, offset := x.sources[d.source], s.at+d.shift; offset >= 0 && offset < len(data) {
				if n := agreement(ahead, data[offset:]); n > bar && !s.follows(d) {
					bar, winner = n, d
				}
			}
		}
	}
	if sampled {
		last := s.recent[0]
		expected := int64(x.starts[last.source]) + int64(max(s.at+last.shift, 0))
		nearest := int64(0)
		for _, place := range x.near(h, uint32(expected), candidates) {
			source, offset := x.locate(place)
			data := x.sources[source][offset:]
			if load(data) != load(ahead) {
				continue
			}
			distance := max(int64(place)-expected, expected-int64(place))
			d := diagonal{source, offset - s.at}
			if n := agreement(ahead, data); (n > bar || n == bar && distance < nearest) && !s.follows(d) {
				bar, winner, nearest = n, d, distance
			}
		}
	}
	if winner.source != newData {
		s.follow(winner)
	}
}

func (s *search) follows(d diagonal) bool {
	for i := range s.trails {
		if s.trails[i].leg.diagonal == d {
			return true
		}
	}
	return false
}

// follow adds a trail along d, leaving the best path wherever that is cheapest.
func (s *search) follow(d diagonal) {
	data := s.index.sources[d.source]
	start, cheapest := s.at, s.best.cost
	var model diffModel
	var along cost
	for at := s.at - 1; at >= max(s.floor, s.at-historyLen+1, -d.shift); at-- {
		along += model.price(s.target[at] - data[at+d.shift])
		total := s.history[at%historyLen].cost + along
		if total <= cheapest {
			start, cheapest = at, total
		} else if total > cheapest+s.spanCost {
			break
		}
	}
	cheapest += s.spanCost - costNewDataRun
	if d.source != s.recent[0].source {
		cheapest += costOtherFile
	}
	model.differing = false
	r := trail{&leg{d, start, s.history[start%historyLen].leg}, cheapest, data, d.shift, model}
	if len(s.trails) < maxTrails {
		s.trails = append(s.trails, r)
		return
	}
	worst := &s.trails[0]
	for i := range s.trails {
		if s.trails[i].cost > worst.cost {
			worst = &s.trails[i]
		}
	}
	*worst = r
}

package match

import (
	"context"
	"slices"
	"sync"
)

const (
	maxTrails = 6
	// historyLen is how far back a newly found diagonal may begin.
	historyLen = 1 << 10
	// An equal run this long is taken without weighing anything else.
	sureRun = 32
	newData = -1 // the source of a leg that has none
)

// A diagonal pairs target offset t with offset t+shift of a source.
type diagonal struct{ source, shift int }

// A leg is a stretch of a path. It ends where the next begins.
type leg struct {
	diagonal
	start int
	prev  *leg
}

// A trail is the cheapest path known that ends in a given leg.
type trail struct {
	leg   *leg
	cost  cost
	data  []byte // the leg's source
	shift int
	model diffModel
}

// A step is a path up to some target offset.
type step struct {
	cost cost
	leg  *leg
}

// search is a Viterbi search whose states come and go: one for new data, and
// one for each diagonal that is still within reach of the best.
type search struct {
	index    *Index
	target   []byte
	spanCost cost

	at      int
	best    step // up to at
	trails  []trail
	fresh   step // the path that ends in new data; its leg is made on demand
	freshAt int  // where that new data begins, after the leg freshOn
	freshOn *leg
	model   dataModel
	history [historyLen]step
	floor   int // history before this offset is void

	recent  [4]diagonal // lately best, the latest first
	lastHit int         // where a diagonal was last best
}

var searches = sync.Pool{New: func() any { return new(search) }}

// Align aligns target with the indexed sources. It fails only if ctx ends.
func (x *Index) Align(ctx context.Context, target []byte, opts Options) ([]Span, error) {
	if len(x.sources) == 0 {
		return nil, nil
	}
	s, _ := searches.Get().(*search)
	defer func() {
		*s = search{}
		searches.Put(s)
	}()
	s.index, s.target, s.spanCost = x, target, cost(opts.withDefaults().SpanBits)*bit
	// Files tend to agree at their starts and at their ends.
	s.recent[1].shift = len(x.sources[0]) - len(target)
	for s.at < len(target) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		for stop := min(s.at+checkEvery, len(target)); s.at < stop; {
			s.history[s.at%historyLen] = s.best
			if run := s.equalRun(); run >= sureRun {
				s.leap(run)
				continue
			} else if run < seedLen {
				s.propose()
			}
			s.advance()
		}
	}
	return s.spans(), nil
}

// equalRun returns how far the best path continues without a difference.
func (s *search) equalRun() int {
	l := s.best.leg
	if l == nil || l.source == newData {
		return 0
	}
	return CommonPrefix(s.target[s.at:], s.index.sources[l.source][s.at+l.shift:])
}

// leap follows the best path over n equal bytes and forgets all others.
func (s *search) leap(n int) {
	s.at += n
	s.best.cost += cost(n) * costEqual
	kept := s.trails[slices.IndexFunc(s.trails, func(r trail) bool { return r.leg == s.best.leg })]
	kept.cost, kept.model.differing = s.best.cost, false
	s.trails = append(s.trails[:0], kept)
	s.floor, s.lastHit = s.at, s.at
	s.restartFresh()
}

func (s *search) restartFresh() {
	s.fresh, s.freshAt, s.freshOn = step{cost: s.best.cost + costNewDataRun}, s.at, s.best.leg
}

// advance extends every path by one byte.
func (s *search) advance() {
	if s.fresh.cost > s.best.cost+costNewDataRun {
		s.restartFresh()
	}
	b := s.target[s.at]
	s.fresh.cost += s.model.price(b)
	best, hopeless := s.fresh, s.best.cost+2*s.spanCost
	for i := 0; i < len(s.trails); {
		r := &s.trails[i]
		if s.at+r.shift >= len(r.data) || r.cost > hopeless {
			*r = s.trails[len(s.trails)-1]
			s.trails = s.trails[:len(s.trails)-1]
			continue
		}
		if r.cost += r.model.price(b - r.data[s.at+r.shift]); r.cost <= best.cost {
			best = step{r.cost, r.leg}
		}
		i++
	}
	switch {
	case best.leg == nil:
		s.fresh.leg = &leg{diagonal{source: newData}, s.freshAt, s.freshOn}
		best.leg = s.fresh.leg
	case best.leg.source != newData:
		s.lastHit = s.at
		if best.leg != s.best.leg {
			s.remember(best.leg.diagonal)
		}
	}
	s.best = best
	s.at++
}

func (s *search) remember(d diagonal) {
	i := slices.Index(s.recent[:], d)
	if i < 0 {
		i = len(s.recent) - 1
	}
	copy(s.recent[1:], s.recent[:i])
	s.recent[0] = d
}

// spans reads the best path backwards.
func (s *search) spans() []Span {
	var spans []Span
	for l, end := s.best.leg, len(s.target); l != nil; l, end = l.prev, l.start {
		if l.source != newData && end > l.start {
			spans = append(spans, Span{int64(l.start), int64(end - l.start), l.source, int64(l.start + l.shift)})
		}
	}
	slices.Reverse(spans)
	joined := spans[:0]
	for _, span := range spans {
		joined = appendSpan(joined, span)
	}
	return joined
}

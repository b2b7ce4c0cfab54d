package predictor

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// What becomes of a guess.
const (
	right = iota
	// dropped is a guess that lies among the true literals, as when the
	// encoder found it and then stored the block.
	dropped
	// wrong is a guess that a correction replaces or precedes.
	wrong
)

// steady is the number of right guesses in a row after which the next is asked cheaply.
const steady = 64

// walk is the state of coding one part.
type walk struct {
	coder *rangecode.Coder
	part  *lz.Part
	base  int // the part's position in the text
	next  int // the index of its next token
	// matched is the end of the run's latest true match, or the run's start.
	matched int
	// verdicts has two bits for each guess, the latest lowest.
	verdicts uint64
	// streak counts the right guesses since the last that was not.
	streak int
	// Misses counts the corrections.
	Misses int
	models *models
}

func (w *walk) startWalk(c *rangecode.Coder, part *lz.Part, base int) {
	m := w.models
	if m == nil {
		m = new(models)
	}
	*m = models{}
	*w = walk{coder: c, part: part, base: base, streak: steady, models: m}
}

// codeRun codes the matches of the scene's run.
func (p *Predictor) codeRun() error {
	pos := p.start
	p.matched = pos
	for guess := p.finder.guess(pos); p.work < 0; {
		m, truth := guess, p.truth()
		verdict := p.judge(pos, guess, truth)
		if verdict == wrong {
			if p.Limit > 0 && p.coder.Len() > p.Limit {
				break
			}
			var err error
			if m, err = p.correct(pos, guess, truth); err != nil {
				return err
			}
		}
		if m.length == 0 {
			return nil
		}
		if verdict != dropped {
			p.accept(m)
		}
		p.finder.follow(m, verdict)
		// A guess that is still ahead stands, so that no text is searched twice.
		if pos = m.end(); pos > guess.start {
			guess = p.finder.guess(pos)
		}
	}
	return ErrWork
}

// truth is the run's next match, which only an encoder knows.
func (p *Predictor) truth() match {
	if p.next < len(p.part.Tokens) {
		if t := p.part.Tokens[p.next]; p.base+int(t.Pos) < p.end {
			return match{start: p.base + int(t.Pos), length: t.Len(), dist: int(t.Dist), alt: t.Alt()}
		}
	}
	return p.none()
}

// accept records a true match.
func (p *Predictor) accept(m match) {
	if p.coder.Decoding() {
		p.part.Tokens = append(p.part.Tokens, lz.NewToken(m.start-p.base, m.length, m.dist, m.alt))
	}
	if p.part.Family == lz.Zstd {
		p.repeats.Use(uint32(m.dist), m.alt-1, uint32(m.start-p.matched))
	}
	p.next++
	p.matched = m.end()
}

// judge codes the verdict on a guess.
func (p *Predictor) judge(pos int, guess, truth match) int {
	verdict := right
	switch {
	case p.streak >= steady && p.coder.Bit(&p.models.steady[min(bits.Len(uint(p.streak)), 15)], guess == truth):
	case p.streak < steady && p.ask(askRight, pos, guess, guess == truth):
	case guess.length > 0 && p.ask(askDropped, pos, guess, guess.end() <= truth.start):
		verdict = dropped
	default:
		verdict = wrong
	}
	p.verdicts = p.verdicts<<2 | uint64(verdict)
	if p.streak++; verdict != right {
		p.streak = 0
	}
	return verdict
}

// ask codes the answer to a question about a guess, by what the guess looks like.
func (p *Predictor) ask(question, pos int, guess match, answer bool) bool {
	gap, length, width := scale(guess.start-pos), scale(guess.length), bits.Len(uint(guess.dist))
	recent := int(p.verdicts & 0xffff)
	return p.decide(question, answer,
		recent,
		join(length, width, guess.alt),
		join(length, gap, recent&15),
		join(int(p.text[guess.start]), int(p.text[guess.start+1]), min(guess.length, 8)),
		join(int(p.text[guess.end()]), min(guess.length, 6), min(gap, 2)),
		join(bits.OnesCount64(p.verdicts), width/2, min(gap, 2)))
}

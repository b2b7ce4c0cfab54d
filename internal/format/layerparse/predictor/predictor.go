// Package predictor owns the coding of a part's matches for a reader who has
// its plain bytes. It imitates the encoder to guess each match, and spends
// bits only where the guess is wrong. docs/formats/layer-parse-predictor.md
// specifies it, so no guess may ever change: a new encoder needs a new profile,
// or a new method and with it a new version.
package predictor

import (
	"errors"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/zstd"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// ErrWork means that following a parse takes too long for its size.
var ErrWork = errors.New("it takes too much work for its size")

// A part is allowed so much of [scene.work] for each plain byte, and a little
// more. That is about a microsecond, and more than gzip -6 can need. Stores
// have deleted blobs on the strength of these limits, so they may only grow,
// and nothing new may be counted.
const (
	workPerByte = 1 << 8
	workPerPart = 1 << 20
	// resetWork is charged for clearing a finder's tables.
	resetWork = 1 << 14
)

const (
	// keptText is so much that no guess can tell whether there was more.
	keptText = maxWindow + 1
	// slideBy is how much text is dropped at a time, a multiple of every index's size.
	slideBy = indexRing
)

// Predictor codes the tokens of parts. The zero value is ready for use.
type Predictor struct {
	// Limit, unless it is 0, makes an encoder fail with [ErrWork] once it has
	// written more bytes than that.
	Limit int

	scene
	profile Profile
	finder  finder // nil if it has yet to be reset
	finders [methods]finder
	index   index
	// origin is the start of the member or frame, or of what is kept of it.
	origin  int
	repeats zstd.Repeats
	// places and listed are scratch space for candidates.
	places []int
	listed []candidate
	walk
}

// Start forgets all earlier parts. history is the plain bytes before the next.
func (p *Predictor) Start(history []byte) {
	p.text = append(append(append(p.text[:0], 0), history...), make([]byte, padding)...)
	p.finder, p.origin, p.repeats = nil, 1, zstd.FirstRepeats()
	p.index.forget()
}

// Code codes the tokens of part, which follows those since [Predictor.Start].
// It reads them from part if c encodes, and otherwise appends them to it.
func (p *Predictor) Code(c *rangecode.Coder, profile Profile, part *lz.Part) error {
	if len(p.text) == 0 {
		p.Start(nil)
	}
	if profile != p.profile {
		if p.finder != nil && (len(part.Runs) == 0 || !part.Runs[0].Fresh) {
			return lz.Invalid("the profile changes inside a frame")
		}
		p.profile, p.finder = profile, nil
	}
	base := p.extend(part.Plain)
	p.startWalk(c, part, base)
	p.work = -workPerPart - workPerByte*len(part.Plain)
	start := base
	for _, run := range part.Runs {
		if part.Family == lz.Zstd && base+run.End-start > maxZstdBlock {
			return lz.Invalid("block too long")
		}
		p.beginRun(start, base+run.End, run.Fresh)
		if err := p.codeRun(); err != nil {
			return err
		}
		start = p.end
	}
	return nil
}

// extend appends plain to the text and returns its position there.
func (p *Predictor) extend(plain []byte) int {
	size := len(p.text) - padding
	if size > keptText+slideBy {
		size = copy(p.text, p.text[slideBy:size])
		p.floor, p.origin = max(p.floor-slideBy, 1), max(p.origin-slideBy, 1)
		p.index.slide(slideBy)
		if f, ok := p.finder.(slider); ok {
			f.slide(slideBy)
		}
	}
	p.text = p.text[:size]
	if need := size + len(plain) + padding; need > cap(p.text) {
		// Growing by small steps would leave more garbage than there is text.
		if need += need/4 + MaxHistory; size > lz.PartAtBreak {
			need = keptText + slideBy + lz.MaxPartPlain + padding
		}
		p.text = append(make([]byte, 0, need), p.text...)
	}
	p.text = append(append(p.text, plain...), make([]byte, padding)...)
	return size
}

// beginRun prepares the finder for the run from start to end.
func (p *Predictor) beginRun(start, end int, fresh bool) {
	if fresh {
		p.origin, p.floor, p.repeats = start, start, zstd.FirstRepeats()
	}
	if p.finder == nil || p.profile.has(Restarts) && !fresh {
		p.restart(start)
	}
	p.start, p.end = start, end
	p.finder.begin()
}

// restart empties the finder, and shows it the history before pos.
func (p *Predictor) restart(pos int) {
	method := p.profile.Method
	if p.finders[method] == nil {
		p.finders[method] = p.newFinder(method)
	}
	p.finder, p.floor = p.finders[method], max(p.origin, pos-p.profile.History)
	p.finder.reset(p.profile)
	p.work += resetWork + pos - p.floor
	if !p.profile.has(Replays) {
		return
	}
	p.start, p.end = p.floor, pos
	p.finder.begin()
	for m := p.finder.guess(p.start); m.length > 0 && p.work < 0; m = p.finder.guess(m.end()) {
		p.finder.follow(m, right)
	}
}

func (p *Predictor) newFinder(method int) finder {
	s := &p.scene
	switch method {
	case MethodLazy:
		return &lazy{chains: chains{scene: s}}
	case MethodWeighing:
		return &weighing{chains: chains{scene: s}}
	case MethodPairs:
		return &pairs{scene: s}
	case MethodSingle:
		return &single{scene: s}
	case MethodGoDouble:
		return &goDouble{double: double{scene: s}}
	case MethodLibDouble:
		return &libDouble{double: double{scene: s}}
	case MethodPricing:
		return &pricing{scene: s}
	case MethodSearching:
		return &searching{Predictor: p}
	}
	return blind{s}
}

package staticdelta

import (
	"context"
	"errors"
	"io"

	"github.com/sheaf/sheaf/internal/delta/match"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// pair is a new file and the old one that it is compared with.
type pair struct {
	target, source *repo.Random
	buf            [2][32 << 10]byte
}

func (g *generator) openPair(ctx context.Context, target, source object.Checksum) (p *pair, err error) {
	p = &pair{}
	if p.target, err = g.repo.OpenRandom(ctx, target, g.scratch); err != nil {
		return nil, err
	}
	if p.source, err = g.repo.OpenRandom(ctx, source, g.scratch); err != nil {
		return nil, errors.Join(err, p.target.Close())
	}
	return p, nil
}

func (p *pair) Close() error { return errors.Join(p.target.Close(), p.source.Close()) }

// eachDifference passes on target minus source over a span, a piece at a time,
// with the offset of the piece in the span.
func (p *pair) eachDifference(s match.Span, visit func(offset int64, diff []byte) error) error {
	for done := int64(0); done < s.Len; done += int64(len(p.buf[0])) {
		n := min(s.Len-done, int64(len(p.buf[0])))
		diff, old := p.buf[0][:n], p.buf[1][:n]
		if _, err := p.target.ReadAt(diff, s.Target+done); err != nil {
			return err
		}
		if _, err := p.source.ReadAt(old, s.Offset+done); err != nil {
			return err
		}
		for i, c := range old {
			diff[i] -= c
		}
		if err := visit(done, diff); err != nil {
			return err
		}
	}
	return nil
}

func (p *pair) copyTarget(w io.Writer, from, to int64) error {
	_, err := repo.Copy(w, io.NewSectionReader(p.target, from, to-from))
	return err
}

// exactRuns returns the stretches of at least minLen bytes in which spans match
// exactly, and how many bytes match in all.
func (p *pair) exactRuns(spans []match.Span, minLen int64) (runs []match.Span, equal int64, err error) {
	for _, s := range spans {
		var start int64
		endRun := func(end int64) {
			if equal += end - start; end-start >= minLen {
				runs = append(runs, match.Span{Target: s.Target + start, Offset: s.Offset + start, Len: end - start})
			}
			start = end + 1
		}
		err := p.eachDifference(s, func(offset int64, diff []byte) error {
			for i, c := range diff {
				if c != 0 {
					endRun(offset + int64(i))
				}
			}
			return nil
		})
		if err != nil {
			return nil, 0, err
		}
		endRun(s.Len)
	}
	return runs, equal, nil
}

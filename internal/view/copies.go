package view

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/settings"
)

// probe tries a reflink from the store to each view, which may be a link or a
// mount that leads elsewhere. A view that would copy without leave is frozen.
func (p *pass) probe(mark Mark) {
	for _, m := range p.members {
		if m.Dir() == "" {
			continue
		}
		// Any other failure, such as a full disk, will show if there is work to do.
		err := disk.ProbeReflink(p.store.Pool().Dir(), disk.Nearest(m.Dir()))
		m.Copies = errors.Is(err, disk.ErrNoReflink)
		if m.frozen = m.Copies && mark.Unified != settings.UnifiedWithCopy; m.frozen {
			m.fail(nil, fmt.Errorf("%s would be a second copy of every file, since there are %w; %w", m.Dir(), err, ErrWouldCopy))
		}
	}
}

// admitCopies refuses copies that are not allowed, and tells the cost of those that are.
func (p *pass) admitCopies(ctx context.Context) error {
	var copying []Name
	for _, m := range p.members {
		if m.frozen {
			return m.err
		}
		if m.Copies {
			copying = append(copying, m.Name)
		}
	}
	if len(copying) == 0 {
		return nil
	}
	usage, err := p.store.Usage(ctx)
	if err != nil {
		return err
	}
	cost := "each takes about as much space as the pool"
	if usage.Pool > 0 {
		cost += ", which is now " + progress.Bytes(usage.Pool)
	}
	progress.Infof(ctx, "without reflinks, these views keep their own copy of every image's files: %s; %s", Join(copying), cost)
	return nil
}

// ErrWouldCopy says that a view cannot share extents with the pool, and copies are not allowed.
var ErrWouldCopy = errors.New("keep the store and its views on one XFS or btrfs filesystem")

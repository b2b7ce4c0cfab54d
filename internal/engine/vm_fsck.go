package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view"
	diskview "github.com/sheaf/sheaf/internal/view/disk"
)

// checkVMs finds VMs and snapshots that lack a record, a file or their image, and
// reads what they boot. With repair, it rebuilds what the image can give again.
func checkVMs(ctx context.Context, st *store.Store, repair bool) []store.Problem {
	m := vmManager(st)
	if repair {
		m.Repair(ctx, func(ctx context.Context, d digest.Digest) (*image.Image, error) { return st.Image(ctx, d.String()) })
	}
	problems, unlisted := m.Check(ctx)
	add := func(kind, subject string, err error, images ...string) {
		problems = append(problems, store.NewProblem(kind, subject, err, images...))
	}
	pins, err := m.Pins()
	if err = errors.Join(unlisted, err); err != nil {
		add("vm", st.Dir(), err)
	}
	mark, _ := view.ReadMark(st) // the check of the views reports a bad one
	disksAreAView := mark.On() && slices.Contains(mark.Views, view.Disk)
	disks, seen := diskview.New(st, nil), map[digest.Digest]bool{}
	for _, pin := range pins {
		img, err := st.Image(ctx, pin.Manifest.String())
		if errors.Is(err, store.ErrNotFound) {
			add("vm", pin.Manifest.String(), fmt.Errorf("%s needs this image; pull it again", pin.Holder))
		}
		if err != nil || disksAreAView || seen[img.ID()] {
			continue
		}
		seen[img.ID()] = true
		lower := &view.Image{Image: img, Tree: sync.OnceValues(func() (*tree.Tree, error) { return st.Tree(ctx, img) })}
		if _, err := lower.Tree(); err != nil {
			continue // the pool is at fault, and its check says so
		}
		// A missing disk is made again when a VM starts.
		if err = disks.Check(ctx, lower); errors.Is(err, view.ErrMissing) || errors.Is(err, view.ErrUnfit) {
			continue
		}
		if err != nil && repair {
			err = disks.Repair(ctx, lower)
		}
		if err != nil {
			add(string(view.Disk), pin.Manifest.String(), fmt.Errorf("the disk of %s: %w", pin.Holder, err), img.String())
		}
	}
	return problems
}

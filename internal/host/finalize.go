package host

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/host/etcmerge"
)

// Finalize merges /etc into the staged deployment and makes that the default, on
// trial if it can be. The current one becomes the one to roll back to, and any
// other goes unless it is pinned. It reports false if nothing was staged. An
// interrupted call may be repeated.
func (h *Host) Finalize(ctx context.Context) (finalized bool, err error) {
	err = h.installed(ctx, func(m *menu, rec *record) error {
		if finalized = m.staged != nil; !finalized {
			return nil
		}
		if err := h.finalize(ctx, m, rec); err != nil {
			rec.FinalizeError = err.Error() // nobody sees it at shutdown
			_ = rec.save()
			return err
		}
		return nil
	})
	return finalized, err
}

func (h *Host) finalize(ctx context.Context, m *menu, rec *record) error {
	next, id := m.staged, m.staged.root.Composefs
	files, err := h.rootTree(ctx, id)
	if err != nil {
		return err
	}
	from := h.etcSource(m)
	if from != id {
		if err := h.carryEtc(ctx, rec, from, id, files); err != nil {
			return err
		}
	}
	twin := m.twin(next)
	next.notes.Pinned = next.notes.Pinned || twin != nil && twin.notes.Pinned
	if twin != nil && twin == m.booted {
		next.tries, next.notes.TrialArgs = twin.tries, twin.notes.TrialArgs
	} else if m.fallback(next) != nil {
		if err := h.startTrial(ctx, next, files); err != nil {
			return fmt.Errorf("prepare the check of the first boots: %w", err)
		}
	}
	if err := h.label(ctx, id, files, from != id); err != nil {
		return err
	}
	// Last, since an immutable file takes not even a label.
	if err := etcmerge.CopyLocks(ctx, h.etcDir(from), h.etcDir(id)); err != nil {
		return err
	}
	if err := h.publish(m, append([]*entry{next}, m.behind(next)...)...); err != nil {
		return err
	}
	rec.release(next)
	rec.FinalizeError = ""
	if err := rec.save(); err != nil {
		return err
	}
	return h.dropStaged()
}

// Rollback swaps the default deployment with the next, and drops a staged one.
// Each keeps its own /etc. The one that was the default is held, unless this
// undoes an earlier rollback.
func (h *Host) Rollback(ctx context.Context) error {
	return h.installed(ctx, func(m *menu, rec *record) error {
		if len(m.entries) < 2 {
			return errors.New("there is no earlier deployment")
		}
		from, to := m.entries[0], m.entries[1]
		if m.failed(to) {
			return fmt.Errorf("the other deployment, %s, failed to boot, and the host has gone back from it already; `sheaf host switch` to its image tries it again", to.Title)
		}
		// First, or an interruption would leave it to undo the rollback at shutdown.
		if err := h.dropStaged(); err != nil {
			return err
		}
		m.staged = nil
		if !rec.holds(m, to) && from.root.Composefs != to.root.Composefs {
			rec.hold(h.holdOn(from, RolledBack))
			if err := rec.save(); err != nil {
				return err
			}
		}
		if err := h.publish(m, slices.Concat([]*entry{to, from}, m.entries[2:])...); err != nil {
			return err
		}
		rec.release(to)
		return rec.save()
	})
}

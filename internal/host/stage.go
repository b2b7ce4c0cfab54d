package host

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

// Stage makes r the next deployment, in place of any that is staged. What boots
// does not change until Finalize. It stages nothing, and reports false, if r is
// what the host runs and would boot anyway.
func (h *Host) Stage(ctx context.Context, r Request) (staged bool, err error) {
	err = h.installed(ctx, func(m *menu, rec *record) error {
		d, e, err := h.prepareNext(ctx, m, r)
		if err != nil {
			return err
		}
		if twin := m.twin(e); r.Upgrade && !r.Force && !e.same(m.staged) && (rec.holds(m, e) || twin != nil && m.failed(twin)) {
			return ErrHeld
		}
		if staged = !e.same(m.current()) || !e.same(m.entries[0]); staged {
			if err := h.rehearse(ctx, m, rec, d, e); err != nil {
				return err
			}
		}
		if err := h.makeRoom(ctx, m, e, d.boot); err != nil {
			return err
		}
		if err := h.write(ctx, d); err != nil {
			return err
		}
		if !staged {
			return h.dropStaged()
		}
		return h.writeStaged(e)
	})
	return staged, err
}

// prepareNext is prepare for a deployment that takes over from those in m.
func (h *Host) prepareNext(ctx context.Context, m *menu, r Request) (*deployment, *entry, error) {
	if err := h.checkArchitecture(ctx, m.current(), r.Image); err != nil {
		return nil, nil, err
	}
	machine, err := h.inherit(ctx, m.latest())
	if err != nil {
		return nil, nil, err
	}
	d, err := h.prepare(ctx, r, machine)
	if err != nil {
		return nil, nil, err
	}
	// Each release may bring a new sheaf-init. Were that a reason to stage the
	// running image again, every upgrade would be followed by a second reboot, and
	// would push the release before it out of the menu.
	if r.Upgrade && r.DeviceTree == "" && d.boot.ownInitramfs && d.built.Digest == m.latest().root.Composefs &&
		machine.kernelDir != "" && disk.Exists(filepath.Join(machine.kernelDir, initrdFile)) &&
		disk.Exists(filepath.Join(machine.kernelDir, deviceTreeFile)) == (d.boot.files[deviceTreeFile] != nil) {
		if before, err := h.imageOf(ctx, d.built.Digest); err == nil && before.ID() == r.Image.ID() {
			d.boot.sum = strings.TrimPrefix(filepath.Base(machine.kernelDir), kernelPrefix)
		}
	}
	e, err := h.putRoot(ctx, d)
	return d, e, err
}

// rehearse says now, when someone may be listening, what finalizing would have to
// say at shutdown.
func (h *Host) rehearse(ctx context.Context, m *menu, rec *record, d *deployment, e *entry) error {
	h.warnIfOlder(ctx, m.current(), e, d.Image)
	if _, err := h.planTrial(e, d.built.Tree, architecture(d.Image)); err != nil && h.Tries > 0 {
		progress.Warnf(ctx, "the host will not fall back by itself if this image fails to boot, since %v", err)
	}
	if from := h.etcSource(m); from != e.root.Composefs {
		merged, err := h.mergeEtc(ctx, rec, from, d.built.Tree)
		if _, conflict := errors.AsType[*ConflictError](err); conflict {
			return err
		} else if err != nil {
			progress.Warnf(ctx, "finalizing will fail unless this is mended: %v", err)
			return nil
		}
		return merged.local.Close()
	}
	return nil
}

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
	if from := h.etcSource(m); from != id {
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
	if err := h.label(ctx, id, files, h.etcSource(m) != id); err != nil {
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

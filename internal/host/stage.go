package host

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/host/etcmerge"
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
		if err := h.shareKeys(m, d); err != nil {
			return err
		}
		if !staged {
			return h.dropStaged()
		}
		if !e.same(m.staged) {
			rec.FinalizeError = ""
		}
		e.notes.Pinned = e.same(m.staged) && m.staged.notes.Pinned
		return cmp.Or(h.writeStaged(e), rec.save())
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
	if h.differsOnlyInInit(ctx, m.latest(), d) {
		d.boot.sum = strings.TrimPrefix(filepath.Base(machine.kernelDir), kernelPrefix)
	}
	e, err := h.putRoot(ctx, d)
	return d, e, err
}

// differsOnlyInInit reports whether d is an upgrade that can keep the boot files of
// latest. Each release may bring a new sheaf-init. Were that a reason to stage the
// running image again, every upgrade would be followed by a second reboot, and would
// push the release before it out of the menu.
func (h *Host) differsOnlyInInit(ctx context.Context, latest *entry, d *deployment) bool {
	if !d.Upgrade || d.DeviceTree != "" || !d.boot.ownInitramfs || d.machine.kernelDir == "" {
		return false
	}
	for _, name := range []string{kernelFile, initrdFile, deviceTreeFile} {
		if disk.Exists(filepath.Join(d.machine.kernelDir, name)) != (d.boot.files[name] != nil) {
			return false
		}
	}
	before, err := h.imageOf(ctx, latest.root.Composefs)
	return err == nil && before.ID() == d.Image.ID()
}

// rehearse says now, when someone may be listening, what finalizing would have to
// say at shutdown.
func (h *Host) rehearse(ctx context.Context, m *menu, rec *record, d *deployment, e *entry) error {
	h.warnIfOlder(ctx, m.current(), e, d.Image)
	warnIfFATUnchecked(ctx, rec.BootMounts, d.built.Tree)
	if _, err := h.planTrial(e, d.built.Tree, architecture(d.Image)); err != nil && h.Tries > 0 {
		progress.Warnf(ctx, "the host will not fall back by itself if this image fails to boot, since %v", err)
	}
	if from := h.etcSource(m); from != e.root.Composefs {
		merged, err := h.mergeEtc(ctx, rec, from, d.built.Tree)
		if _, conflict := errors.AsType[*etcmerge.ConflictError](err); conflict {
			return err
		} else if err != nil {
			progress.Warnf(ctx, "finalizing will fail unless this is mended: %v", err)
			return nil
		}
		return merged.local.Close()
	}
	return nil
}

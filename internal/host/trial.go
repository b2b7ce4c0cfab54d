package host

import (
	"context"
	"errors"
	"slices"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
)

// A new deployment is on trial until one of its boots reaches boot-complete.target.
// Its entry's name has the tries that are left. systemd-boot takes one before it
// starts the kernel, so that a panic counts too, and prefers the other entries
// when none is left. A unit in the deployment then calls Confirm or Reject.

// ErrNotRunning says that this machine did not boot from the store.
var ErrNotRunning = errors.New("this machine did not boot from the store")

// LoaderCounted reports whether the boot loader counted this machine's boot.
func LoaderCounted() bool {
	return disk.Exists("/sys/firmware/efi/efivars/LoaderBootCountPath-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f")
}

// Confirm ends the trial of the running deployment, which is good. It reports
// false if there was none.
func (h *Host) Confirm(ctx context.Context) (confirmed bool, err error) {
	if !h.Running() {
		return false, ErrNotRunning
	}
	err = h.installed(ctx, func(m *menu, rec *record) error {
		// systemd-bless-boot may have been first, and knows nothing of the arguments.
		e := m.booted
		if confirmed = e != nil && (!e.proven() || e.notes.TrialArgs != ""); !confirmed {
			return nil
		}
		e.tries, e.notes.TrialArgs = bls.Uncounted, ""
		if err := h.publish(m, m.entries...); err != nil {
			return err
		}
		// If it is no longer the default, it was rolled back by hand meanwhile.
		if e == m.entries[0] {
			rec.release(e)
		}
		return rec.save()
	})
	return confirmed, err
}

// Reject records why this boot of a deployment on trial has failed. It reports
// whether the machine should reboot, to try again or to fall back.
func (h *Host) Reject(ctx context.Context, cause string) (reboot bool, err error) {
	if !h.Running() {
		return false, ErrNotRunning
	}
	err = h.installed(ctx, func(m *menu, rec *record) error {
		e := m.booted
		if e == nil || e.proven() || m.fallback(e) == nil {
			return nil
		}
		entries := m.entries
		if !h.loaderCounted { // GRUB does not
			e.tries = max(e.tries-1, 0)
		}
		if e.tries == 0 {
			entries = append(slices.DeleteFunc(slices.Clone(entries), func(other *entry) bool { return other == e }), e)
		}
		if m.fallback(e).root.Composefs != e.root.Composefs {
			hold := h.holdOn(e, BootFailed)
			hold.Detail = cause
			rec.hold(hold)
		}
		// A full disk may be why the boot failed, and must not keep it from counting.
		unrecorded := rec.save()
		if !h.loaderCounted {
			if err := h.publish(m, entries...); err != nil {
				return err
			}
		}
		reboot = true
		return unrecorded
	})
	return reboot, err
}

package vm

import (
	"context"
	"errors"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

const (
	// pressInterval is how often the power button is pressed. A guest that is
	// still booting has nobody listening.
	pressInterval = 2 * time.Second
	quitTimeout   = 3 * time.Second
	killTimeout   = 30 * time.Second
)

// Stop asks a VM to shut down, and cuts its power if it has not within
// patience. Stopping a stopped VM does nothing.
//
// It takes no lock, so that a second Stop with less patience can overtake it.
func (m *Manager) Stop(ctx context.Context, name string, patience time.Duration) error {
	if err := CheckName(name); err != nil {
		return err
	}
	if !disk.Exists(m.instanceDir(name)) {
		return errNoVM
	}
	return m.halt(ctx, name, patience)
}

func (m *Manager) halt(ctx context.Context, name string, patience time.Duration) error {
	p, err := m.process(name)
	if err != nil || !p.running {
		return err
	}
	if patience > 0 && m.runState(ctx, name) == runBroken {
		patience = 0 // nobody is there to see the button
	}
	// Whether QEMU answers does not matter in what follows, only whether it ends.
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		_, _ = m.monitor(ctx, name, "system_powerdown")
		if ended, err := m.awaitExit(ctx, name, p, min(pressInterval, time.Until(deadline))); ended || err != nil {
			return err
		}
	}
	if patience > 0 {
		progress.Warnf(ctx, "%s did not shut down within %v; cutting its power", name, patience)
	}
	_, _ = m.monitor(ctx, name, "quit")
	if ended, err := m.awaitExit(ctx, name, p, quitTimeout); ended || err != nil {
		return err
	}
	if err := m.kill(name, p); err != nil {
		return err
	}
	if ended, err := m.awaitExit(ctx, name, p, killTimeout); ended || err != nil {
		return err
	}
	return errors.New("its QEMU outlives SIGKILL, so it is stuck in the host's kernel; see dmesg")
}

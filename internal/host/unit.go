package host

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/packaging/systemd"
)

// runtimeUnits exists only under systemd, and is emptied by a reboot.
const runtimeUnits = "/run/systemd/system"

// bootComplete is reached when every health check has passed.
const bootComplete = "boot-complete.target"

var installedUnits = []string{"/etc/systemd/system", "/usr/local/lib/systemd/system", "/usr/lib/systemd/system"}

// CheckSystemd fails unless this machine booted from the store, into systemd.
func (h *Host) CheckSystemd() error {
	if !h.Running() {
		return ErrNotRunning
	}
	if !disk.Exists(runtimeUnits) {
		return errors.New("systemd is not running")
	}
	return nil
}

// FinalizeAtShutdown has the running system's systemd call Finalize when it
// stops. Where the image has no unit for that, it adds one until the next boot.
func (h *Host) FinalizeAtShutdown(ctx context.Context) error {
	if err := h.CheckSystemd(); err != nil {
		return err
	}
	if !slices.ContainsFunc(installedUnits, func(dir string) bool { return disk.Exists(filepath.Join(dir, systemd.FinalizeName)) }) {
		if h.Program == "" {
			return errors.New("sheaf cannot find its own program")
		}
		if err := disk.WriteFile(filepath.Join(runtimeUnits, systemd.FinalizeName), []byte(h.unitFor(systemd.Finalize, h.Program)), 0o644); err != nil {
			return err
		}
	}
	// systemd reads a unit that is new to it when it is started, with no reload.
	_, err := systemctl(ctx, "start", systemd.FinalizeName)
	return err
}

// unitFor makes a unit run program, on the boot directory that this host uses.
func (h *Host) unitFor(unit, program string) string {
	command := quoteForUnit(program)
	if boot, err := filepath.Abs(h.Boot); err == nil && h.Running() && !disk.SameFile(boot, h.Store.Path(bootDir)) {
		command += " --boot " + quoteForUnit(boot)
	}
	return strings.Replace(unit, systemd.Program, command, 1)
}

func quoteForUnit(path string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`, "%", "%%").Replace(path) + `"`
}

// AwaitBoot waits until this machine's boot has reached boot-complete.target, and
// returns "", or until it is clear that it will not, and returns why. A shutdown
// meanwhile is no verdict, and an error.
func AwaitBoot(ctx context.Context, timeout time.Duration) (failure string, err error) {
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if _, err = systemctl(limited, "start", bootComplete); err == nil {
		return "", nil
	}
	if state, _ := systemctl(ctx, "is-system-running"); ctx.Err() != nil || state == "stopping" {
		return "", errors.New("the machine is shutting down")
	}
	failure = "it did not reach " + bootComplete
	if limited.Err() != nil {
		failure += fmt.Sprintf(" in %v", timeout)
	}
	list, _ := systemctl(ctx, "list-units", "--failed", "--plain", "--no-legend", "--full")
	var failed []string
	for line := range strings.Lines(list) {
		name, _, _ := strings.Cut(strings.TrimSpace(line), " ")
		failed = append(failed, name)
	}
	if len(failed) > 0 {
		failure += ", and these units failed: " + strings.Join(failed, ", ")
	}
	// On its way to emergency mode, systemd gives up the mounts that are still waiting.
	// If this one fails too, opening the host says so.
	mounting, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	_, _ = systemctl(mounting, "start", "sysroot-boot.mount")
	return failure, nil
}

// Reboot asks systemd to restart this machine. With force it does not ask logind,
// which may be what is broken.
func Reboot(ctx context.Context, force bool) (err error) {
	if force {
		_, err = systemctl(ctx, "start", "--no-block", "--job-mode=replace-irreversibly", "reboot.target")
	} else {
		_, err = systemctl(ctx, "reboot")
	}
	if ctx.Err() != nil { // the shutdown has begun, and with it the end of this process
		return nil
	}
	return err
}

func systemctl(ctx context.Context, args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, "systemctl", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("systemctl %s: %w: %q", strings.Join(args, " "), err, strings.TrimSpace(stderr.String()))
	}
	return strings.TrimSpace(string(out)), err
}

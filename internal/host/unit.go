package host

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/packaging/systemd"
)

// runtimeUnits exists only under systemd, and is emptied by a reboot.
const runtimeUnits = "/run/systemd/system"

var installedUnits = []string{"/etc/systemd/system", "/usr/local/lib/systemd/system", "/usr/lib/systemd/system"}

// FinalizeAtShutdown has the running system's systemd call Finalize when it
// stops. Where the image has no unit for that, it adds one until the next boot.
func (h *Host) FinalizeAtShutdown(ctx context.Context) error {
	if !h.Running() {
		return errors.New("this machine did not boot from the store")
	}
	if !disk.Exists(runtimeUnits) {
		return errors.New("systemd is not running")
	}
	if !slices.ContainsFunc(installedUnits, func(dir string) bool { return disk.Exists(filepath.Join(dir, systemd.FinalizeName)) }) {
		program, err := os.Executable()
		if err != nil {
			return err
		}
		unit := strings.Replace(systemd.Finalize, systemd.Program, quoteForUnit(program), 1)
		if err := disk.WriteFile(filepath.Join(runtimeUnits, systemd.FinalizeName), []byte(unit), 0o644); err != nil {
			return err
		}
	}
	// systemd reads a unit that is new to it when it is started, with no reload.
	if out, err := exec.CommandContext(ctx, "systemctl", "start", systemd.FinalizeName).CombinedOutput(); err != nil {
		return fmt.Errorf("systemctl start %s: %w: %q", systemd.FinalizeName, err, strings.TrimSpace(string(out)))
	}
	return nil
}

func quoteForUnit(path string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`, "%", "%%").Replace(path) + `"`
}

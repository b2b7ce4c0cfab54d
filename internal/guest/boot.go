// Package guest owns what sheaf-init does between the kernel and the image's
// own init: load modules, mount the root, switch to it, and say by number what
// went wrong. The rest of sheaf uses its constants to prepare a boot.
//
// sheaf-init must come out static even when cgo is on, so nothing here may
// import net or os/user, or archive/tar, which imports os/user.
package guest

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/format/bls"
)

// newRoot is where the root is mounted. Modules are loaded by then, and /dev,
// /proc, /sys and /run are mounted; they move into the root afterwards, with
// whatever is mounted below them.
const newRoot = "/newroot"

// Boot becomes the image's init. It returns only after printing why it cannot.
// The kernel then panics, and does what its panic= argument says.
func Boot() {
	cmdline, err := prepare()
	switch {
	case err != nil:
	case cmdline.Has(LowerArg):
		defer powerOff()
		err = mountVM(cmdline)
	case cmdline.Has("composefs") || cmdline.Has("composefs.digest"):
		err = mountHost(cmdline)
	default:
		err = SetupFailed.wrap(errors.New("the kernel command line names no root"))
	}
	if err == nil {
		err = SwitchFailed.wrap(switchRoot(cmdline))
	}
	report(err)
}

// kernelMounts are the filesystems that every init expects, with the options
// that systemd would give them.
var kernelMounts = []struct {
	dir, kind string
	flags     uintptr
	options   string
}{
	{"/proc", "proc", unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC, ""},
	{"/sys", "sysfs", unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC, ""},
	{"/dev", "devtmpfs", unix.MS_NOSUID, "mode=0755"},
	{"/run", "tmpfs", unix.MS_NOSUID | unix.MS_NODEV, "mode=0755,size=20%"},
}

func prepare() (Cmdline, error) {
	for _, m := range kernelMounts {
		if err := mount(m.kind, m.dir, m.kind, m.flags, m.options); err != nil {
			return nil, SetupFailed.wrap(err)
		}
	}
	line, err := os.ReadFile("/proc/cmdline")
	if err != nil {
		return nil, SetupFailed.wrap(err)
	}
	if err := errors.Join(os.MkdirAll(newRoot, 0o755), loadModules()); err != nil {
		return nil, SetupFailed.wrap(err)
	}
	return ParseCmdline(bls.Cmdline(line)), nil
}

// say prints a line on the console.
func say(format string, args ...any) {
	fmt.Fprintf(os.Stderr, "sheaf-init: "+format+"\n", args...)
}

func report(err error) {
	failure := &Failure{Code: SetupFailed, Cause: err}
	errors.As(err, &failure)
	fmt.Fprintf(os.Stderr, "\n%v\n  hint: %s\n", failure, failure.Code.Hint)
	// This is tcdrain: a serial line must be done before the machine stops.
	_ = unix.IoctlSetInt(int(os.Stderr.Fd()), unix.TCSBRK, 1)
}

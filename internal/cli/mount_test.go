package cli_test

import (
	"os"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/sys/unix"
)

func init() { scriptCommands["mountpoint"] = mountpoint }

// mountpoint DIR makes a directory that is unmounted when the script ends.
func mountpoint(ts *testscript.TestScript, _ bool, args []string) {
	dir := ts.MkAbs(args[0])
	ts.Check(os.Mkdir(dir, 0o755))
	ts.Defer(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
}

package drive

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/testkit"
)

func TestWhatAFileMayHold(t *testing.T) {
	path := filepath.Join(t.TempDir(), "disk")
	check := func(wipe bool) error {
		disk := &target{path: path}
		defer disk.close()
		return disk.open(wipe)
	}
	testkit.Check(t, check(false))
	f, err := os.Create(path)
	testkit.Check(t, err)
	defer f.Close()
	testkit.Check(t, f.Truncate(1<<40))
	_, err = f.WriteAt(make([]byte, 3*mib), 5*mib)
	testkit.Check(t, errors.Join(err, check(false)))

	_, err = f.WriteAt([]byte{1}, 1<<39+12345)
	testkit.Check(t, err)
	if err := check(false); !errors.Is(err, ErrNotBlank) {
		t.Errorf("with one byte in the middle: %v", err)
	}
	testkit.Check(t, check(true))

	// This is how QEMU marks a disk of a running machine.
	testkit.Check(t, unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: 100, Len: 1}))
	if err := check(true); !errors.Is(err, ErrInUse) {
		t.Errorf("with a lock on it: %v", err)
	}
}

func TestAMistypedDeviceIsNoNewFile(t *testing.T) {
	testkit.WantError(t, checkNewFile("/dev/no-such-disk"), "no such device")
}

package faults

import (
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/cli"
	"github.com/sheaf/sheaf/internal/disk"
)

// mishap is what happens to a run of sheaf at its step'th change to a filesystem.
type mishap struct {
	kind  string
	step  int64
	delay time.Duration // of a kill or cut, so that it lands between steps too
}

// The kinds of mishap.
const (
	nothing   = "nothing"
	ioError   = "EIO"
	noSpace   = "ENOSPC"
	interrupt = "Ctrl-C"
	kill      = "kill"
	powerCut  = "power-cut"
	tinyTmp   = "tiny-tmp"
	capped    = "capped"  // step is the most megabytes that it may have
	inSession = "session" // no mishap, but many commands
)

const (
	mishapVariable = "SHEAF_TEST_MISHAP"
	stepsMark      = "steps taken: "
)

func (m mishap) String() string { return fmt.Sprintf("%s %d %d", m.kind, m.step, m.delay) }

// TestMain is sheaf itself when a test has started it with a mishap.
func TestMain(tests *testing.M) {
	var m mishap
	if _, err := fmt.Sscan(os.Getenv(mishapVariable), &m.kind, &m.step, &m.delay); err != nil {
		code := tests.Run()
		shared.close()
		os.Exit(code)
	}
	if m.kind == inSession {
		serveSession()
		return
	}
	if m.kind == tinyTmp { // the parent made a mount namespace
		for _, dir := range []string{"/tmp", "/var/tmp"} {
			must(unix.Mount("tmpfs", dir, "tmpfs", 0, "size=4k,nr_inodes=8"))
		}
	}
	if m.kind == capped { // past either cap, the process dies with another status than 1
		must(unix.Setrlimit(unix.RLIMIT_DATA, &unix.Rlimit{Cur: uint64(m.step) << 20, Max: uint64(m.step) << 20}))
		must(unix.Setrlimit(unix.RLIMIT_CPU, &unix.Rlimit{Cur: 60, Max: 60}))
	}
	var steps atomic.Int64
	disk.InjectFaults(func(disk.Op, string) error {
		if steps.Add(1) != m.step {
			return nil
		}
		return m.strike()
	})
	code := cli.Main(os.Args[1:])
	if m.kind == nothing {
		fmt.Fprintln(os.Stderr, stepsMark, steps.Load())
	}
	os.Exit(code)
}

func (m mishap) strike() error {
	switch m.kind {
	case ioError:
		return syscall.EIO
	case noSpace:
		return syscall.ENOSPC
	case interrupt:
		must(syscall.Kill(os.Getpid(), syscall.SIGINT))
		time.Sleep(5 * time.Millisecond) // for it to arrive
	case kill, powerCut:
		die := func() {
			if m.kind == powerCut {
				cutPower(os.Getenv("SHEAF_STORE") + "/..")
			}
			must(syscall.Kill(os.Getpid(), syscall.SIGKILL))
			select {}
		}
		if m.delay == 0 {
			die()
		}
		time.AfterFunc(m.delay, die)
	}
	return nil
}

// cutPower stops the XFS filesystem of dir without flushing its log or data.
func cutPower(dir string) {
	const goingDown, noLogFlush = 0x8004587d, 2
	f, err := os.Open(filepath.Clean(dir))
	must(err)
	defer f.Close()
	must(unix.IoctlSetPointerInt(int(f.Fd()), goingDown, noLogFlush))
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

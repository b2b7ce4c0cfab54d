//go:build e2e

package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/testkit"
)

var (
	cuts    = flag.Int("cuts", 21, "how often to cut a host's power")
	cutSeed = flag.Uint64("cut-seed", 1, "the seed that chooses the moments")
)

const releases = 4

// newHostToCut returns a host with release 0, and QEMU's arguments for its FAT boot
// partition. Each release has a kernel of its own, so that this is written too, and
// there are more of them in /var/opt than a host keeps, so that each is pulled again.
func newHostToCut(t *testing.T) (*testHost, []string) {
	h := newHost(t, "ext4")
	fsck := testkit.ProgramFiles(t, "fsck.vfat", "sbin/fsck.vfat")
	for i, file := range fsck {
		if strings.HasPrefix(file.Name, "lib/") { // which is a symlink in the guest
			fsck[i].Name = "usr/" + file.Name
		}
	}
	base := testkit.Tar(append(tinyDebian(t, h.Bin), fsck...)...)
	kernelPath := "boot/vmlinuz-" + kernelOf(t, "host-13")
	kernel, err := os.ReadFile(rootfs(t, "host-13") + "/" + kernelPath)
	testkit.Check(t, err)
	release := func(dir string, n int) string {
		files := []testkit.Entry{testkit.File(kernelPath, append(kernel[:len(kernel):len(kernel)], byte(n))), testkit.File("usr/release", strconv.Itoa(n))}
		for i := range 100 {
			files = append(files, testkit.File(fmt.Sprintf("etc/many/%d", i), testkit.Noise(uint64(n*100+i), 3000)))
		}
		return writeRelease(t, dir, "amd64", base, strconv.Itoa(n), files...)
	}
	boot := t.TempDir()
	h.Run("host", "install", "--boot", boot, release(t.TempDir(), 0), "--keep-blobs=false", "--karg=console=ttyS0", "--karg=quiet", "--karg=mitigations=off", "--karg=panic=-1")
	for n := range releases {
		release(h.inVar("/var/opt/"+strconv.Itoa(n)), n)
	}
	testkit.Check(t, os.WriteFile(h.only("state/deploy/*/etc")+"/local", []byte("kept"), 0o644))
	defer h.unmount()
	return h, h.makeESP(boot, systemdBoot, "BOOTX64.EFI")
}

// Killing QEMU loses all that the guest has not sent to its disks.
//
// A third of the cuts come at a random time of switch, and a third at one of finalize.
// The rest close in on the write to the boot partition that changes the menu.
func TestHostSurvivesPowerCuts(t *testing.T) {
	h, esp := newHostToCut(t)
	// Its writes are slowed, so that a cut can fall between any two of them.
	uefi := slices.Concat(flash(t, firmware, variables), esp, []string{"-set", "drive.esp.throttling.iops-write=15"})

	var (
		console       *testkit.Console
		machine       *os.Process
		running, next int
		err           error
	)
	start := func() {
		cmd := h.qemu(uefi...)
		console = testkit.StartConsole(t, cmd)
		machine = cmd.Process
		console.Expect(busyboxReady)
		console.Run(`cmp /etc/release /usr/release && [ "$(cat /etc/local; ls /etc/many | wc -l)" = kept100 ]`)
		running, err = strconv.Atoi(console.Run("cat /usr/release"))
		testkit.Check(t, err)
	}
	switchToNext := func() string {
		if next = (next + 1) % releases; next == running {
			next = (next + 1) % releases
		}
		return fmt.Sprintf("sheaf -q host switch --keep-blobs=false oci:/var/opt/%d", next)
	}
	const finalize = "sheaf -q host finalize"
	// interrupt runs a command in which the power is to be cut, and boots again. It
	// reports whether the cut came in time. If not, the guest cuts the power itself.
	interrupt := func(command string, arm func(cut func()) (disarm func())) (inTime bool, took time.Duration) {
		before, began, doomed := running, time.Now(), machine
		disarm := arm(func() { _ = doomed.Kill() })
		console.Send(command + "; echo sta''tus=$?.; poweroff -nf")
		output := lastWords(console)
		disarm()
		took = time.Since(began)
		_, status, ended := strings.Cut(output, "status=")
		if status != "" && status[0] != '0' {
			t.Fatalf("%s failed: %s", command, output)
		}
		start()
		mayBeOld, mayBeNew := command != finalize || !ended, command == finalize
		if (running != before || !mayBeOld) && (running != next || !mayBeNew) {
			t.Fatalf("release %d runs after a cut on the way from %d to %d, in %s:\n%s", running, before, next, command, output)
		}
		return !ended, took
	}
	atTime := func(moment time.Duration) func(func()) func() {
		return func(cut func()) func() {
			timer := time.AfterFunc(moment, cut)
			return func() { timer.Stop() }
		}
	}
	writes := 0
	atWrite := func(n int) func(func()) func() {
		return func(cut func()) func() {
			stop := countWrites(t, h.esp, n, cut)
			return func() { writes = stop() }
		}
	}

	// One update without a cut shows how long the steps take, and how much finalize writes.
	start()
	began := time.Now()
	console.Run(switchToNext())
	takes := [2]time.Duration{time.Since(began)}
	_, takes[1] = interrupt(finalize, atWrite(-1))
	// The old system boots after the first of these writes, and the new one after the second.
	lastOld, firstNew := 0, writes
	t.Logf("switch takes %v, and finalize %v, with %d writes to the boot partition", takes[0], takes[1], writes)

	random := rand.New(rand.NewPCG(*cutSeed, 0))
	sides := map[bool]int{} // of the cuts among those writes, by whether the menu had changed
	for cut := 0; cut < *cuts; {
		kind, command, before := cut%3, switchToNext(), running
		if kind > 0 {
			console.Run(command)
			command = finalize
		}
		var inTime bool
		if kind < 2 {
			moment := time.Duration(10+random.Int64N(takes[kind].Milliseconds())) * time.Millisecond
			if inTime, _ = interrupt(command, atTime(moment)); !inTime {
				takes[kind] = moment
			}
			t.Logf("%s, cut after %v (in time: %v): release %d, then %d", command, moment, inTime, before, running)
		} else {
			n := max((lastOld+firstNew+random.IntN(2))/2, 1)
			if inTime, _ = interrupt(command, atWrite(n)); inTime {
				sides[running != before]++
			}
			// The number of writes varies a little, so the two may pass each other.
			if running == before {
				lastOld, firstNew = n, max(firstNew, n+1)
			} else {
				lastOld, firstNew = min(lastOld, n-1), n
			}
			t.Logf("%s, cut after write %d (in time: %v): release %d, then %d", command, writes, inTime, before, running)
		}
		if inTime {
			cut++
		}
	}
	if sides[false] == 0 || sides[true] == 0 || firstNew-lastOld > 1 {
		t.Errorf("%d cuts came before the menu changed and %d after, and none between writes %d and %d", sides[false], sides[true], lastOld, firstNew)
	}

	console.Run(switchToNext() + " && " + finalize + " && sheaf -q fsck")
	// The files that end in .REC are lost clusters, which fsck has kept.
	wantOutput(t, console, "ls /sysroot/state/deploy | wc -l; ls /sysroot/boot | grep -vc '[.]REC$'", "2\n4")
	testkit.Check(t, machine.Kill())
	console.Wait()
	if start(); running != next {
		t.Errorf("release %d runs, want %d", running, next)
	}
}

// countWrites counts the writes to a file until stop, and calls fn after the nth.
func countWrites(t *testing.T, file string, n int, fn func()) (stop func() int) {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	testkit.Check(t, err)
	events := os.NewFile(uintptr(fd), "inotify")
	_, err = unix.InotifyAddWatch(fd, file, unix.IN_MODIFY)
	testkit.Check(t, err)
	total := make(chan int, 1)
	go func() {
		for count := 0; ; {
			if _, err := events.Read(make([]byte, unix.SizeofInotifyEvent)); err != nil {
				total <- count
				return
			}
			if count++; count == n {
				fn()
			}
		}
	}()
	return func() int {
		testkit.Check(t, events.Close())
		return <-total
	}
}

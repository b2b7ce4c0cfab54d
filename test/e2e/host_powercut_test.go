//go:build e2e

package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/sheaf/sheaf/internal/testkit"
)

var (
	cuts    = flag.Int("cuts", 20, "how often to cut a host's power")
	cutSeed = flag.Uint64("cut-seed", 1, "the seed that chooses the moments")
)

// Killing QEMU loses all that the guest has not sent to its disks. Each release has
// a kernel of its own, so that the boot partition is written too, and there are more
// of them than a host keeps, so that each is pulled again.
func TestHostSurvivesPowerCuts(t *testing.T) {
	const releases = 4
	h := newHost(t, "ext4")
	base := testkit.Tar(tinyDebian(t, h.Bin)...)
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
	uefi := append(flash(t, firmware, variables), h.makeESP(boot, systemdBoot, "BOOTX64.EFI")...)
	h.unmount()

	start := func() (*testkit.Console, *os.Process, int) {
		cmd := h.qemu(uefi...)
		console := testkit.StartConsole(t, cmd)
		console.Expect(busyboxReady)
		console.Run(`! cat /var/failed 2>/dev/null && cmp /etc/release /usr/release && [ "$(cat /etc/local; ls /etc/many | wc -l)" = kept100 ]`)
		running, err := strconv.Atoi(console.Run("cat /usr/release"))
		testkit.Check(t, err)
		return console, cmd.Process, running
	}
	// The guest updates for ever, so that no cut comes too late.
	steps := []string{"switching", "finalizing"}
	update := func(console *testkit.Console, running int) {
		console.Send(fmt.Sprintf(`n=%d; while n=$(((n+1)%%%d)); echo switch''ing; sheaf -q host switch --keep-blobs=false oci:/var/opt/$n >/dev/null 2>/tmp/log &&`+
			` echo finaliz''ing && sheaf -q host finalize >/dev/null 2>/tmp/log; do :; done; cp /tmp/log /var/failed; sync; cat /tmp/log; poweroff -f`, running, releases))
		console.Expect(steps[0])
	}
	console, machine, running := start()
	update(console, running)
	var takes [2]time.Duration
	for step := range takes {
		began := time.Now()
		console.Expect(steps[1-step])
		takes[step] = time.Since(began)
	}
	random := rand.New(rand.NewPCG(*cutSeed, 0))
	for cut := range *cuts {
		step := cut % 2
		if step == 1 {
			began := time.Now()
			console.Expect(steps[1])
			takes[1] = time.Duration(float64(takes[1]) * float64(time.Since(began)) / float64(takes[0])) // the load on this machine changes
			takes[0] = time.Since(began)
		}
		moment := time.Duration(random.Int64N(int64(takes[step])))
		time.Sleep(moment)
		testkit.Check(t, machine.Kill())
		console.Wait()
		before := running
		console, machine, running = start()
		t.Logf("cut %v into %s, which takes about %v: release %d, then %d", moment.Round(time.Millisecond), steps[step], takes[step].Round(time.Millisecond), before, running)
		if cut < *cuts-1 {
			update(console, running)
		}
	}
	want := (running + 2) % releases
	console.Run(fmt.Sprintf("sheaf -q host switch oci:/var/opt/%d && sheaf -q host finalize && sheaf -q fsck", want))
	wantOutput(t, console, "ls /sysroot/state/deploy | wc -l; ls /sysroot/boot | wc -l", "2\n4")
	testkit.Check(t, machine.Kill())
	console.Wait()
	if _, _, running = start(); running != want {
		t.Errorf("release %d runs, want %d", running, want)
	}
}

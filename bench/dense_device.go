package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/bootctest"
)

// importWithin measures an import under a limit on memory. Its RSS is the peak of
// anonymous memory. The kernel keeps no such peak, so it is sampled every 5 ms.
func (b *B) importWithin(old, delta string, limit int64) Sample {
	store := b.storeWith(old)
	defer func() { b.Check(os.RemoveAll(store)) }()
	cmd := exec.Command(b.Sheaf, "--store", store, "-q", "--max-memory", fmt.Sprint(limit), "delta", "import", delta, "-t", "new")
	var stderr bytes.Buffer
	cmd.Env, cmd.Stderr = append(os.Environ(), b.Env...), &stderr
	start, ended := time.Now(), make(chan error, 1)
	b.Check(cmd.Start())
	go func() { ended <- cmd.Wait() }()
	var peak int64
	for {
		select {
		case err := <-ended:
			if err != nil {
				b.Fatalf("%s: %v\n%s", cmd, err, &stderr)
			}
			return Sample{Wall: time.Since(start), CPU: cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), RSS: peak}
		case <-time.After(5 * time.Millisecond):
			peak = max(peak, anonymousMemory(cmd.Process.Pid))
		}
	}
}

// anonymousMemory is what a process holds now, or 0 if it has ended.
func anonymousMemory(pid int) int64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	number, _, _ := strings.Cut(rest, "kB")
	kib, _ := strconv.ParseInt(strings.TrimSpace(number), 10, 64)
	return kib << 10
}

// benchOSTreeLayers changes three bytes in an imitation of a bootc image: in a file
// with a layer of its own, and in one that shares its layer with all the others.
func benchOSTreeLayers(b *B) {
	for _, component := range []string{"app", "data"} {
		before, after := bootctest.Sample(1, 16_000), bootctest.Sample(1, 16_000)
		for _, c := range after.Components {
			if c.Name == component {
				copy(c.Entries[0].Body[100:], "new")
			}
		}
		size := func(build func(bootctest.Image) testkit.Built) int64 {
			dir := b.TempDir()
			defer func() { b.Check(os.RemoveAll(dir)) }()
			old := build(before).WriteArchive(b, filepath.Join(dir, "old"))
			delta, _ := b.createDense(old, build(after).WriteArchive(b, filepath.Join(dir, "new")))
			b.importDelta(old, delta)
			return b.FileSize(delta)
		}
		what := map[string]string{"app": "a small layer", "data": "a layer of 16,000 files"}[component]
		b.CompareSize("Three bytes changed in "+what+", chunked by ostree", size(bootctest.Image.Chunked), "plain layers", size(bootctest.Image.Plain), 2)
	}
}

// benchPreferTime compares a pull that prefers time with the faster of the two
// routes, each taken on purpose over the same link.
func benchPreferTime(b *B) {
	f := newFleet(b)
	f.sheaf(b.TempDir(), "delta", "publish", f.to, "--from", f.from, "--parses=false")
	for _, link := range []struct {
		name  string
		speed int64
		runs  int
	}{{"from loopback", 0, b.Runs}, {"at 2 Mbit/s", 2 * megabit, 1}} {
		repeating := *b
		repeating.Runs = link.runs
		pull := func(flags ...string) time.Duration {
			return repeating.Median(func() Sample {
				device := f.device()
				defer func() { b.Check(os.RemoveAll(device)) }()
				sample, _ := f.moving(device, link.speed, append(flags, f.to)...)
				return sample
			}).Wall
		}
		faster, name := pull("--layers-only"), "layers"
		if byDelta := pull("--prefer", "bytes"); byDelta < faster {
			faster, name = byDelta, "the delta"
		}
		b.CompareTime("patch13 with --prefer time, "+link.name, pull("--prefer", "time"), name, faster, 1.2)
	}
}

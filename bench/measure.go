package main

import (
	"bytes"
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Sample is what one run of a command took.
type Sample struct {
	Wall, CPU time.Duration
	RSS       int64 // peak, in bytes
	Stdout    string
}

// Run runs a command, which must succeed, and measures it.
func (b *B) Run(program string, args ...string) Sample {
	// A child's peak RSS starts at that of the process which it was forked from,
	// so GNU time, which is small, stands between.
	b.Need("time")
	peak := filepath.Join(b.Work, "peak-rss")
	cmd := exec.Command("time", append([]string{"-f", "%M", "-o", peak, program}, args...)...)
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr, cmd.Env = &stdout, &stderr, append(os.Environ(), b.Env...)
	start := time.Now()
	if err := cmd.Run(); err != nil {
		b.Fatalf("%s %s: %v\n%s", program, strings.Join(args, " "), err, &stderr)
	}
	s := Sample{Wall: time.Since(start), CPU: cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), Stdout: stdout.String()}
	text, err := os.ReadFile(peak)
	b.Check(err)
	kib, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	b.Check(err)
	s.RSS = kib << 10
	return s
}

// RunSheaf runs sheaf, quietly, on a store.
func (b *B) RunSheaf(store string, args ...string) Sample {
	return b.Run(b.Sheaf, append([]string{"--store", store, "-q"}, args...)...)
}

// RunSynced is Run for a peer that does not make its work in dir durable: the
// time includes a sync.
func (b *B) RunSynced(dir, program string, args ...string) Sample {
	return b.Run(program, args...).Then(b.Run("sync", "--file-system", dir))
}

// Then adds a step that ran afterwards.
func (s Sample) Then(next Sample) Sample {
	return Sample{s.Wall + next.Wall, s.CPU + next.CPU, max(s.RSS, next.RSS), s.Stdout + next.Stdout}
}

// Median calls fn Runs times, each time with nothing waiting to be written, and
// returns the sample with the median time and the highest RSS of all.
func (b *B) Median(fn func() Sample) Sample {
	samples := make([]Sample, max(b.Runs, 1))
	var rss int64
	for i := range samples {
		unix.Sync()
		samples[i] = fn()
		rss = max(rss, samples[i].RSS)
	}
	slices.SortFunc(samples, func(x, y Sample) int { return cmp.Compare(x.Wall, y.Wall) })
	median := samples[len(samples)/2]
	median.RSS = rss
	return median
}

// SkopeoCopy measures `skopeo copy` of an archive into an empty
// containers-storage below dir, with a sync: the baseline for storing an image.
func (b *B) SkopeoCopy(archive, dir string) Sample {
	b.Need("skopeo")
	root, err := os.MkdirTemp(dir, "containers-")
	b.Check(err)
	storage := "containers-storage:[overlay@" + root + "/root+" + root + "/run:overlay.skip_mount_home=true]localhost/bench:latest"
	return b.RunSynced(root, "skopeo", "--insecure-policy", "--tmpdir", root, "copy", "--quiet", "oci-archive:"+archive, storage)
}

package memory

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
)

func TestReadMachine(t *testing.T) {
	const held = 10 << 20
	for name, c := range map[string]struct {
		files    map[string]string
		enforced int64
	}{
		"no limit": {map[string]string{"proc/self/cgroup": "0::/a\n", "sys/fs/cgroup/a/memory.max": "max\n"}, 0},
		"a slice above the service, full of cache": {map[string]string{
			"proc/self/cgroup":             "0::/a/b\n",
			"sys/fs/cgroup/a/b/memory.max": "9000\n", "sys/fs/cgroup/a/memory.max": "5000\n", "sys/fs/cgroup/a/memory.current": "4900\n",
			"sys/fs/cgroup/a/memory.stat": "file 4500\ninactive_file 3000\nactive_file 1000\n",
		}, held + 4100},
		"memory.high": {map[string]string{"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.high": "700\n"}, held + 700},
		"version 1, in a container": {map[string]string{
			"proc/self/cgroup":                           "5:cpu:/x\n4:memory:/docker/abc\n",
			"sys/fs/cgroup/memory/memory.limit_in_bytes": "800\n", "sys/fs/cgroup/memory/memory.usage_in_bytes": "300\n",
		}, held + 500},
		"ulimit -d": {map[string]string{
			"proc/self/limits": "Max data size   73400320   unlimited   bytes\nMax address space   unlimited   unlimited   bytes\n",
		}, held + 20<<20},
	} {
		root := fstest.MapFS{
			"proc/meminfo":     {Data: []byte("MemTotal: 9999999 kB\nMemAvailable:   204800 kB\n")},
			"proc/self/status": {Data: []byte("VmSize:\t 900000 kB\nRssAnon:\t   10240 kB\nVmData:\t 40960 kB\n")},
		}
		for file, text := range c.files {
			root[file] = &fstest.MapFile{Data: []byte(text)}
		}
		m := readMachine(root)
		if m.free != held+200<<20 || c.enforced != 0 && m.enforced != c.enforced || c.enforced == 0 && m.enforced < 1<<50 {
			t.Errorf("%s: got %+v, want %d enforced", name, m, c.enforced)
		}
	}
	if m := readMachine(os.DirFS("/")); m.free < 1<<20 || m.free > 1<<50 {
		t.Errorf("this machine has %d bytes free", m.free)
	}
}

func budgetOn(limit, free int64, limitHeap func(int64)) *Budget {
	b := NewBudget(limit, limitHeap)
	b.machine = func() machine { return machine{free: free, enforced: unlimited} }
	return b
}

// admitted counts how many such tasks get their memory at once, up to four.
func admitted(t *testing.T, j *Job, least, whole int64) (tasks int, size int64) {
	t.Helper()
	for ; tasks < 4; tasks++ {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		g, err := j.Reserve(ctx, least, whole, 2)
		cancel()
		if err != nil {
			break
		}
		defer g.Release()
		size = g.Size
	}
	return tasks, size
}

func TestBudgetSharesMemory(t *testing.T) {
	for name, c := range map[string]struct {
		limit, free, whole int64
		tasks              int
		spills             bool
	}{
		"plenty":                         {0, 8e9, 300e6, 4, false},
		"a small machine takes turns":    {0, 250e6, 150e6, 1, false},
		"and spills what cannot fit":     {0, 250e6, 300e6, 1, true},
		"a low limit on a large machine": {96e6, 8e9, 300e6, 2, true},
	} {
		var heap int64
		j := budgetOn(c.limit, c.free, func(n int64) { heap = n }).Begin(350e6)
		tasks, size := admitted(t, j, 20e6, c.whole)
		if tasks != c.tasks || (size < c.whole) != c.spills {
			t.Errorf("%s: %d tasks of %d bytes", name, tasks, size)
		}
		if heap <= 0 || heap > c.free || c.limit > 0 && heap > c.limit {
			t.Errorf("%s: the heap may be %d", name, heap)
		}
		if j.End(); heap != 0 {
			t.Errorf("%s: the heap stays limited to %d", name, heap)
		}
	}
}

func TestBudgetRefusesWhatCannotFit(t *testing.T) {
	b := budgetOn(64e6, 8e9, nil)
	if err := b.Check(Limit(10e6)); err != nil {
		t.Error(err)
	}
	j := b.Begin(100e6)
	defer j.End()
	_, reserving := j.Reserve(t.Context(), 60e6, 100e6, 1)
	for _, err := range []error{b.Check(Limit(60e6)), reserving} {
		if short, ok := errors.AsType[*ShortError](err); !ok || short.Have != 64e6 || short.Need <= 64e6 {
			t.Errorf("got %v", err)
		}
	}
}

func mappedFrom(t *testing.T, dir string) int {
	t.Helper()
	maps, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		t.Fatal(err)
	}
	return strings.Count(string(maps), dir)
}

func TestArenaSpillsOnlyBeyondItsRoom(t *testing.T) {
	dir := t.TempDir()
	a := NewArena(4<<20, dir, disk.NewGuard(dir, 0))
	defer a.Close()
	for range 3 {
		scope, before := a.Scope(), mappedFrom(t, dir)
		if Make[byte](scope, 2<<20); mappedFrom(t, dir) != before || len(scope.mappings) > 0 {
			t.Fatal("a buffer that fits went to a file")
		}
		words := Make[uint32](scope, 1<<20)
		if words[len(words)-1]++; mappedFrom(t, dir) != 1 || len(words) != 1<<20 || words[len(words)-1] != 1 {
			t.Fatal("a buffer that does not fit did not go to an empty file")
		}
		if names, _ := os.ReadDir(dir); len(names) > 0 {
			t.Fatalf("the file is named %v", names)
		}
		scope.Close()
	}
}

func TestArenaFailsWithoutCrashing(t *testing.T) {
	dir := t.TempDir()
	full := NewArena(0, dir, disk.NewGuard(dir, 1<<61))
	if err := full.Run(func() error { Make[byte](full, 1<<20); return nil }); !disk.IsFull(err) {
		t.Errorf("on a full disk: %v", err)
	}
	a := NewArena(0, dir, disk.NewGuard(dir, 0))
	defer a.Close()
	err := a.Run(func() error {
		buffer := Make[byte](a, 1<<20)
		if err := unix.Mprotect(buffer, unix.PROT_NONE); err != nil { // stands for a failing disk
			return err
		}
		buffer[0] = 1
		return nil
	})
	if !errors.Is(err, ErrFault) {
		t.Errorf("after a fault: %v", err)
	}
}

func TestScopesReuseOneBlock(t *testing.T) {
	a := NewReusing(1024)
	var first *byte
	for round := range 2 {
		outer := a.Scope()
		held := Make[byte](outer, 101)
		inner := outer.Scope()
		buffers := [][]byte{held, Make[byte](inner, 900), Make[byte](inner, 900)} // the last does not fit
		for i, buffer := range buffers {
			if bytes.Count(buffer, []byte{0}) != len(buffer) {
				t.Errorf("round %d: buffer %d is not zero, so it overlaps another or was not cleared", round, i)
			}
			copy(buffer, bytes.Repeat([]byte{0xff}, len(buffer)))
		}
		inner.Close()
		if again := Make[byte](outer, 900); &again[0] != &buffers[1][0] || held[100] != 0xff {
			t.Errorf("round %d: closing a scope did not free exactly its own buffers", round)
		}
		outer.Close()
		if first = cmp.Or(first, &held[0]); first != &held[0] {
			t.Error("the second scope has another block")
		}
	}
}

func TestAScopeLeavesItsFileToTheNext(t *testing.T) {
	dir := t.TempDir()
	a := NewArena(0, dir, disk.NewGuard(dir, 0))
	var last *byte
	for _, c := range []struct {
		size   int
		reused bool
	}{{1 << 20, false}, {1<<20 + 100, true}, {1 << 18, true}, {1 << 21, false}} {
		scope := a.Scope()
		buffer := Make[byte](scope, c.size)
		if reused := &buffer[0] == last; c.reused && !reused || mappedFrom(t, dir) != 1 || bytes.Count(buffer, []byte{0}) != c.size {
			t.Errorf("%d bytes: reused is %v, with %d files, or they are not zero", c.size, reused, mappedFrom(t, dir))
		}
		buffer[0], buffer[c.size-1], last = 1, 1, &buffer[0]
		scope.Close()
	}
	if a.Close(); mappedFrom(t, dir) != 0 {
		t.Error("a file outlasts the arena")
	}
}

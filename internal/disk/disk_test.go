package disk_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestWriteFileIsWholeOrNotAtAll(t *testing.T) {
	for step := 1; ; step++ {
		dir := t.TempDir()
		path := filepath.Join(dir, "file")
		testkit.Check(t, os.WriteFile(path, []byte("old"), 0o644))
		seen := 0
		restore := disk.InjectFaults(func(disk.Op, string) error {
			if seen++; seen == step {
				return syscall.EIO
			}
			return nil
		})
		err := disk.WriteFile(path, []byte("new"), 0o644)
		restore()
		got, _ := os.ReadFile(path)
		entries, _ := os.ReadDir(dir)
		if len(entries) != 1 || (string(got) != "new" && (string(got) != "old" || err == nil)) || errors.Is(err, syscall.EIO) != (seen >= step) {
			t.Fatalf("step %d: error %v, content %q, %d files", step, err, got, len(entries))
		}
		if seen < step {
			return
		}
	}
}

func TestLocksExcludeAndSayThatTheyWait(t *testing.T) {
	dir := t.TempDir()
	type take func(ctx context.Context, waiting func()) (*disk.Lock, error)
	flock := func(mode disk.LockMode) take {
		return func(ctx context.Context, waiting func()) (*disk.Lock, error) {
			return disk.Flock(ctx, dir, mode, waiting)
		}
	}
	keys := func(keys ...string) take {
		return func(ctx context.Context, waiting func()) (*disk.Lock, error) {
			return disk.LockKeys(ctx, dir+"/keys", keys, waiting)
		}
	}
	for name, c := range map[string]struct {
		first, second take
		waits         bool
	}{
		"shared twice":      {flock(disk.Shared), flock(disk.Shared), false},
		"shared, exclusive": {flock(disk.Shared), flock(disk.Exclusive), true},
		"other keys":        {keys("a", "b"), keys("c"), false},
		"a common key":      {keys("a", "b"), keys("c", "b"), true},
	} {
		first, err := c.first(t.Context(), nil)
		testkit.Check(t, err)
		ctx, cancel := context.WithCancel(t.Context())
		second, err := c.second(ctx, cancel)
		if errors.Is(err, context.Canceled) != c.waits {
			t.Errorf("%s: %v", name, err)
		}
		second.Unlock()
		second, err = c.second(t.Context(), first.Unlock)
		testkit.Check(t, err)
		first.Unlock()
		second.Unlock()
	}
}

func TestCloneOrCopyKeepsContentAndHoles(t *testing.T) {
	for kind, wantClone := range map[string]bool{"xfs": true, "ext4": false} {
		t.Run(kind, func(t *testing.T) {
			dir := testkit.LoopFS(t, kind, 320<<20).Dir
			src, err := disk.Scratch(dir)
			testkit.Check(t, err)
			defer src.Close()
			want := make([]byte, 8<<20)
			copy(want[1<<20:], "island")
			_, err = src.WriteAt([]byte("island"), 1<<20)
			testkit.Check(t, errors.Join(err, src.Truncate(int64(len(want)))))
			dst, err := disk.Create(dir+"/copy", 0o600)
			testkit.Check(t, err)
			defer dst.Close()
			cloned, err := dst.CloneOrCopy(src.File, disk.NewGuard(dir, 0))
			testkit.Check(t, err)
			got, _ := os.ReadFile(dst.Name())
			info, _ := dst.Stat()
			if cloned != wantClone || (disk.ProbeReflink(dir, dir) == nil) != wantClone || !bytes.Equal(got, want) || disk.Usage(info) > 1<<20 {
				t.Fatalf("cloned %v, %d bytes, %d on disk", cloned, len(got), disk.Usage(info))
			}
		})
	}
}

func TestSyncDirFailsOnAFilesystemThatHasShutDown(t *testing.T) {
	fs := testkit.LoopFS(t, "xfs", 320<<20)
	testkit.Check(t, os.Mkdir(fs.Dir+"/lost", 0o700))
	defer disk.InjectFaults(func(disk.Op, string) error {
		fs.PowerCut(t) // the directory is open by now
		return nil
	})()
	if err := disk.SyncDir(fs.Dir); !errors.Is(err, syscall.EIO) {
		t.Errorf("SyncDir gives %v", err)
	}
}

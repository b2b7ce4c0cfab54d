package vm

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/testkit"
)

// dieAt runs a command of which only so many changes reach the disk, as if its
// process were killed then. It reports whether that cut the command short.
func dieAt(changes int64, command func() error) bool {
	var seen atomic.Int64
	defer disk.InjectFaults(func(disk.Op, string) error {
		if seen.Add(1) > changes {
			return errors.New("killed")
		}
		return nil
	})()
	_ = command()
	return seen.Load() > changes
}

func TestDeathAtAnyStepNeedsNoCleaningByHand(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	img := f.bootable()
	f.make("base", img)
	f.scribble("base", "work")
	before := f.files()
	life := func() error {
		return inOrder(
			func() error { _, err := f.Snapshot(ctx, "base", "s", ""); return err },
			func() error { _, err := f.Clone(ctx, "a", "s", Hardware{}); return err },
			func() error { return f.DeleteSnapshot(ctx, "s") },
			func() error { return f.Delete(ctx, "a", false) },
		)
	}
	for changes := int64(0); dieAt(changes, life); changes++ {
		if strings.Contains(f.pinned(), "snapshot s") {
			_, err := f.Clone(ctx, "b", "s", Hardware{})
			testkit.Check(t, err)
			if f.scribbled("b") != "work" {
				t.Fatalf("death after %d changes left a partial snapshot", changes)
			}
			testkit.Check(t, errors.Join(f.Delete(ctx, "b", false), f.DeleteSnapshot(ctx, "s")))
		}
		if list, _ := f.List(ctx); len(list) == 1 {
			f.make("a", img)
		} else if list[0].State != Stopped || f.scribbled("a") != "work" {
			t.Fatalf("death after %d changes left %+v", changes, list[0])
		}
		testkit.Check(t, errors.Join(f.Delete(ctx, "a", false), f.Sweep(ctx)))
		if after := f.files(); !slices.Equal(after, before) {
			t.Fatalf("death after %d changes left %q", changes, after)
		}
	}
}

func TestPowerCutKeepsWhatWasReported(t *testing.T) {
	filesystem := testkit.LoopFS(t, "xfs", 320<<20)
	f := fixtureIn(t, filesystem.Dir)
	img := f.bootable()
	f.make("a", img)
	f.scribble("a", "work")
	_, err := f.Snapshot(t.Context(), "a", "s", "")
	testkit.Check(t, err)
	filesystem.PowerCut(t)
	filesystem.Remount(t)
	_, err = f.Clone(t.Context(), "b", "s", Hardware{})
	testkit.Check(t, err)
	if f.pinned() != "vm a, vm b, snapshot s" || f.scribbled("b") != "work" || !strings.Contains(f.read("a", initrdFile), "TRAILER") {
		t.Errorf("after the power cut: %q", f.files())
	}
}

func TestUnfinishedCreatePinsForAnHour(t *testing.T) {
	f := newFixture(t)
	f.make("a", f.bootable())
	marker := filepath.Join(f.instanceDir("a"), creatingFile)
	testkit.Check(t, os.Rename(filepath.Join(f.instanceDir("a"), metadataFile), marker))
	for _, c := range []struct {
		age  time.Duration
		pins string
	}{{50 * time.Minute, "vm a"}, {70 * time.Minute, ""}} {
		testkit.Check(t, os.Chtimes(marker, time.Time{}, time.Now().Add(-c.age)))
		pins := f.pinned()
		testkit.Check(t, f.Sweep(t.Context()))
		if pins != c.pins || (len(f.files()) == 0) != (c.pins == "") {
			t.Errorf("at %v the pins are %q and the files %q", c.age, pins, f.files())
		}
	}
}

func TestDamagedRecordStopsPruneAndKeepsTheDisk(t *testing.T) {
	f := newFixture(t)
	f.make("a", f.bootable())
	f.scribble("a", "work")
	good, path := f.read("a", metadataFile), filepath.Join(f.instanceDir("a"), metadataFile)
	testkit.Check(t, os.WriteFile(path, []byte("\ufeff"+strings.ReplaceAll(good, "\n", "\r\n")), 0o600))
	if f.pinned() != "vm a" {
		t.Error("a BOM and CRLF hid the record")
	}
	for want, text := range map[string]string{
		"unexpected end": good[:40],
		"newer sheaf":    strings.Replace(good, `"version": 1`, `"version": 2`, 1),
		"digest":         strings.Replace(good, `"lower_digest": "sha256:`, `"lower_digest": "../`, 1),
		"no such file":   "",
	} {
		testkit.Check(t, os.WriteFile(path, []byte(text), 0o600))
		if text == "" {
			testkit.Check(t, os.Remove(path))
		}
		_, err := f.Pins()
		testkit.WantError(t, err, want, "sheaf vm delete a")
		_, err = f.Create(t.Context(), "a", f.bootable(), small, "")
		testkit.WantError(t, err, "taken")
		testkit.Check(t, f.Sweep(t.Context()))
		if list, _ := f.List(t.Context()); list[0].State != Damaged || f.scribbled("a") != "work" {
			t.Errorf("%s: listed %+v", want, list)
		}
	}
	testkit.Check(t, f.Delete(t.Context(), "a", false))
	if files := f.files(); len(files) > 0 {
		t.Errorf("delete left %q", files)
	}
}

func FuzzRecord(f *testing.F) {
	f.Add([]byte(`{"version":1,"architecture":"amd64","kernel_args":["a=b c"],"lower_digest":"sha256:` + strings.Repeat("0", 64) + `"}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		var v Instance
		if parseRecord(data, &v) != nil {
			return
		}
		v.Name = "a"
		if line, err := v.cmdline(); err != nil || len(line) > 2000 || strings.Contains(string(v.LowerDigest), "/") {
			t.Fatalf("accepted %+v: %v", v, err)
		}
	})
}

package dense

import (
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"
	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/compose"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/testkit"
)

// linked returns a delta whose second layer repeats a new file of its first.
func linked(t *testing.T) (made, files) {
	library, module := testkit.Prose(1, 30_000), testkit.Gzip(testkit.Prose(2, 90_000))
	old := files{"usr/lib/libc.so": library, "boot/initrd": testkit.Zstd(files{"libc.so": library}.cpio(t))}
	initrd := testkit.Zstd(files{"libc.so": library, "a.ko.gz": module}.cpio(t))
	return roundTrip(t, old, files{"a.ko.gz": module, "usr/lib/libc.so": edited(library)}, files{"boot/initrd": initrd}), old
}

func TestNewFilesAreSources(t *testing.T) {
	if m, _ := linked(t); len(m.payloads[1]) > len(m.payloads[0])/8 {
		t.Errorf("the initrd takes %d bytes after %d for its module", len(m.payloads[1]), len(m.payloads[0]))
	}
	noise := testkit.Noise(1, 50_000)
	if m := roundTrip(t, nil, files{"a": noise, "b": noise, "c": edited(noise)}); m.size() > len(noise)+500 {
		t.Errorf("three versions of %d bytes take %d", len(noise), m.size())
	}
}

// A layer may wait for all the others, so stored layers alone show no progress.
func TestRebuildingReportsProgress(t *testing.T) {
	m, old := linked(t)
	var events strings.Builder
	ctx := progress.With(t.Context(), progress.NewJSON(&events, progress.Info))
	d := m.decoder(ctx, t, old, t.TempDir())
	testkit.Check(t, errors.Join(readLayer(ctx, d, m.diffIDs[1]), d.Close()))
	if !regexp.MustCompile(`"type":"done","task":"rebuilding files","bytes":[1-9]\d{4}`).MatchString(events.String()) {
		t.Errorf("the events are %s", &events)
	}
}

func TestLayersInAnyOrderAtOnce(t *testing.T) {
	m, old := linked(t)
	dir := t.TempDir()
	d := m.decoder(t.Context(), t, old, dir)
	abandoned, err := d.Tar(t.Context(), m.diffIDs[1])
	testkit.Check(t, err)
	_, err = abandoned.Read(make([]byte, 10))
	testkit.Check(t, errors.Join(err, abandoned.Close()))
	var group errgroup.Group
	for _, i := range []int{1, 0, 1, 1, 0} {
		group.Go(func() error { return readLayer(t.Context(), d, m.diffIDs[i]) })
	}
	testkit.Check(t, errors.Join(group.Wait(), d.Close()))
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}

func TestDamagedSourceIsNamed(t *testing.T) {
	text := testkit.Prose(1, 9000)
	old := files{"same": text[:3000], "patched": text[3000:6000], "packed.gz": testkit.Gzip(text[6000:])}
	m := roundTrip(t, old, files{"same": old["same"], "patched": edited(old["patched"]), "packed.gz": testkit.Gzip(edited(text[6000:]))})
	for name, intact := range old {
		old[name] = slices.Clone(intact)
		old[name][20]++
		testkit.WantError(t, m.apply(t, old, t.TempDir()), fmt.Sprintf("%q has other contents", name))
		old[name] = intact[:50]
		testkit.WantError(t, m.apply(t, old, t.TempDir()), fmt.Sprintf("%q is too short", name))
		delete(old, name)
		testkit.WantError(t, m.apply(t, old, t.TempDir()), fmt.Sprintf("%q is missing", name))
		old[name] = intact
	}
}

// large returns files that no frame of the smallest apply memory holds whole.
func large(t *testing.T) (old files, layer []byte) {
	program, module := testkit.Noise(1, 9<<20), testkit.Prose(2, 20_000)
	archive := func(module []byte) []byte {
		return files{"a.ko.gz": testkit.Gzip(module), "blob": program[:5<<20]}.cpio(t)
	}
	old = files{"bin/app": program, "boot/initrd": archive(module)}
	return old, files{"bin/app": slices.Concat(program[6<<20:], edited(program[:6<<20])), "boot/initrd": archive(edited(module))}.tar()
}

func TestLongSmallMemorySplitsFilesWhateverTheJobs(t *testing.T) {
	old, layer := large(t)
	job := codec.EncodeJob{MaxApplyMemory: MinApplyMemory, TempDir: t.TempDir()}
	m := encode(t, job, old, layer)
	testkit.Check(t, m.apply(t, old, t.TempDir()))
	if stated := explain(t, m.payloads[0]).ApplyMemory; stated > MinApplyMemory || m.size() > 2000 {
		t.Errorf("the delta has %d bytes and needs %d", m.size(), stated)
	}
	if head, err := readTable(section(m.payloads[0])); err != nil || len(head.frames) < 3 {
		t.Errorf("want several frames, got %+v, %v", head, err)
	}
	if job.Jobs = 5; !reflect.DeepEqual(encode(t, job, old, layer), m) {
		t.Error("five jobs give other bytes than one")
	}
	_, err := Codec{}.Encode(t.Context(), codec.EncodeJob{MaxApplyMemory: MinApplyMemory - 1<<20})
	testkit.WantError(t, err, "at least 64")
}

// This is what create falls back on if a frame does not decode to its layer.
func TestFrameWithNothingOpened(t *testing.T) {
	packed := testkit.Gzip(testkit.Prose(1, 50_000))
	layer := files{"a.gz": packed}.tar()
	job := codec.EncodeJob{Jobs: 1, Layers: []codec.Layer{{Tar: section(layer), Members: membersOf(t, layer)}}}
	composer, err := compose.New(t.Context(), job, LatestVersion, DefaultApplyMemory)
	testkit.Check(t, err)
	scratch, err := disk.Scratch(t.TempDir())
	testkit.Check(t, err)
	defer scratch.Close()
	e := &encoder{Composer: composer, frames: make([]encoded, 1), scratch: scratch}
	testkit.Check(t, e.encode(t.Context(), 0, false))
	if sizes := e.frames[0].sizes; sizes[frame.Parses] != 0 || sizes[frame.NewData] < int64(len(packed))*9/10 {
		t.Errorf("a closed stream of %d bytes gives the sections %v", len(packed), sizes)
	}
	_, err = (&comparer{want: section(layer)}).Write(edited(layer)[:512])
	testkit.WantError(t, err, "differ")
}

func TestStreamWithMuchNewData(t *testing.T) {
	packed := testkit.Zstd(slices.Concat(testkit.Noise(1, mostReplayed), testkit.Prose(1, 50_000)))
	if m := roundTrip(t, nil, files{"a.zst": packed}); explain(t, m.payloads[0]).Kinds["parse"] == 0 {
		t.Error("the stream stayed closed")
	}
}

func TestExplain(t *testing.T) {
	text, noise := testkit.Prose(1, 50_000), testkit.Noise(1, 20_000)
	m := roundTrip(t, files{"doc/old.gz": testkit.Gzip(text), "same": text[:99]}, files{"doc/new.gz": testkit.Gzip(slices.Concat(noise, text)), "same": text[:99]})
	costs := explain(t, m.payloads[0])
	var sum int64
	for _, n := range costs.Kinds {
		sum += n
	}
	if sum != int64(m.size()) || costs.Kinds["parse"] == 0 || len(costs.Files) != 1 {
		t.Fatalf("%d bytes are explained as %+v", m.size(), costs)
	}
	if f := costs.Files[0]; f.Path != "doc/new.gz" || !slices.Equal(f.Sources, []string{"doc/old.gz"}) || f.Kinds["new data"] < 19_000 || f.Cost > 22_000 {
		t.Errorf("got %+v", f)
	}
}

func TestInterruptions(t *testing.T) {
	m, old := linked(t)
	restore := disk.InjectFaults(func(op disk.Op, _ string) error {
		if op == disk.OpWrite {
			return syscall.ENOSPC
		}
		return nil
	})
	err := m.apply(t, old, t.TempDir())
	if restore(); !disk.IsFull(err) {
		t.Errorf("on a full disk: %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	d := m.decoder(ctx, t, old, t.TempDir())
	defer d.Close()
	cancel()
	if err := readLayer(ctx, d, m.diffIDs[1]); !errors.Is(err, context.Canceled) {
		t.Errorf("after cancelling: %v", err)
	}
}

func TestLongAnyPairRoundTrips(t *testing.T) {
	dir, text := t.TempDir(), testkit.Prose(1, 3000)
	var content func(r *rapid.T, depth int) []byte
	content = func(r *rapid.T, depth int) []byte {
		switch kind := rapid.IntRange(0, 7).Draw(r, "kind"); {
		case depth == 0 || kind < 2:
			from := rapid.IntRange(0, len(text)).Draw(r, "from")
			return slices.Concat(text[from:], rapid.SliceOfN(rapid.Byte(), 0, 9).Draw(r, "bytes"), text[:from/2])
		case kind == 2:
			return testkit.Gzip(content(r, depth-1))
		case kind == 3:
			return testkit.Zstd(content(r, depth-1))
		case kind == 4:
			return files{"a": content(r, depth-1), "b": content(r, depth-1)}.cpio(t)
		case kind == 5:
			return files{"a": content(r, depth-1), "b": text}.zip(t)
		case kind == 6:
			return slices.Concat(content(r, depth-1), content(r, depth-1))
		}
		data := content(r, depth-1)
		return data[:rapid.IntRange(0, len(data)).Draw(r, "cut")]
	}
	rapid.Check(t, func(r *rapid.T) {
		old := files{"a": content(r, 3), "b.gz": content(r, 3)}
		first := files{"a": content(r, 3), "b": content(r, 3)}.tar()
		second := append(files{"c": content(r, 2)}.tar(), rapid.SliceOfN(rapid.Byte(), 0, 9).Draw(r, "trailer")...)
		version := codec.Version(rapid.IntRange(1, int(LatestVersion)).Draw(r, "version"))
		testkit.Check(r, encodeAs(r, version, codec.EncodeJob{TempDir: dir}, old, first, second).apply(r, old, dir))
	})
}

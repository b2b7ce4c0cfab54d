package dense

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/memory"
	"github.com/sheaf/sheaf/internal/testkit"
)

// watched are old files that note whether, as one is opened, a file of dir is mapped.
type watched struct {
	files
	dir     string
	spilled atomic.Bool
}

func (w *watched) Open(path string) (codec.File, error) {
	if maps, _ := os.ReadFile("/proc/self/maps"); bytes.Contains(maps, []byte(w.dir)) {
		w.spilled.Store(true)
	}
	return w.files.Open(path)
}

func TestOneDeltaAppliesInAnyMemoryThatHoldsItsModels(t *testing.T) {
	var text []byte
	for i := range uint64(700) {
		text = append(text, bytes.Repeat(testkit.Noise(i, 300), 50)...)
	}
	old, layer := files{"initrd": testkit.Zstd(text)}, files{"initrd": testkit.Zstd(edited(text))}.tar()
	for version := codec.Version(1); version <= LatestVersion; version++ {
		var payload bytes.Buffer
		diffID := digest.FromBytes(layer)
		report, err := Codec{Version: version}.Encode(t.Context(), codec.EncodeJob{
			Old: []codec.OldFile{{Path: "initrd", Names: []string{"initrd"}, Size: int64(len(old["initrd"]))}}, Files: old, Jobs: 1, TempDir: t.TempDir(),
			Layers: []codec.Layer{{DiffID: diffID, Tar: section(layer), Members: membersOf(t, layer), Out: &payload}},
		})
		testkit.Check(t, err)
		apply := func(limit, reserve int64) (spilled bool, err error) {
			w := &watched{files: old, dir: t.TempDir()}
			d, err := Codec{}.NewDecoder(t.Context(), codec.DecodeJob{
				Files: w, DiffIDs: []digest.Digest{diffID}, Jobs: 2, TempDir: w.dir, Reserve: reserve, Memory: memory.NewBudget(limit, nil),
				Payloads: func(context.Context, digest.Digest) (*io.SectionReader, error) { return section(payload.Bytes()), nil },
			})
			testkit.Check(t, err)
			defer d.Close()
			err = readLayer(t.Context(), d, diffID)
			return w.spilled.Load(), err
		}
		least := report.Demand.Memory + 4e6 // for this test's own data
		if spilled, err := apply(1e9, 0); spilled || err != nil {
			t.Errorf("version %d with memory to spare: spilled %v, %v", version, spilled, err)
		}
		if spilled, err := apply(least, 0); !spilled || err != nil {
			t.Errorf("version %d within %d bytes: spilled %v, %v", version, least, spilled, err)
		}
		if _, err := apply(least, 1<<61); !disk.IsFull(err) {
			t.Errorf("version %d on a full disk: %v", version, err)
		}
		if _, err := apply(16e6, 0); !errors.As(err, new(*memory.ShortError)) {
			t.Errorf("version %d with too little: %v", version, err)
		}
	}
}

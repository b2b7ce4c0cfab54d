package disk_test

import (
	"os"
	"testing"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestMeterCountsSharedBlocksOnce(t *testing.T) {
	const size, block = 1 << 20, 4096
	for _, kind := range []string{"xfs", "btrfs"} {
		t.Run(kind, func(t *testing.T) {
			dir := testkit.LoopFS(t, kind, 320<<20).Dir
			for _, sub := range []string{"/a", "/b"} {
				testkit.Check(t, os.Mkdir(dir+sub, 0o700))
			}
			testkit.Check(t, disk.WriteFile(dir+"/a/file", testkit.Noise(1, size), 0o600))
			testkit.Check(t, os.Link(dir+"/a/file", dir+"/a/hardlink"))
			src, err := os.Open(dir + "/a/file")
			testkit.Check(t, err)
			defer src.Close()
			// Every other block is shared, in more extents than one call maps.
			dst, err := disk.Create(dir+"/b/file", 0o600)
			testkit.Check(t, err)
			defer dst.Close()
			for off := int64(0); off < size; off += 2 * block {
				testkit.Check(t, dst.CloneRange(off, src, off, block))
				_, err := dst.WriteAt(testkit.Noise(2, block), off+block)
				testkit.Check(t, err)
			}
			testkit.Check(t, dst.Sync())

			var meter disk.Meter
			for _, c := range []struct {
				dir  string
				want disk.Footprint
			}{{"/a", disk.Footprint{Apparent: size, Real: size}}, {"/b", disk.Footprint{Apparent: size, Real: size / 2}}, {"", disk.Footprint{}}, {"/gone", disk.Footprint{}}} {
				got, err := meter.Measure(t.Context(), dir+c.dir)
				testkit.Check(t, err)
				if extra := got.Apparent - c.want.Apparent; extra < 0 || extra > 8*block || got.Real-extra != c.want.Real {
					t.Errorf("%q takes %+v, want %+v and some metadata", c.dir, got, c.want)
				}
			}
		})
	}
}

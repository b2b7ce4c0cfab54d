package estimate_test

import (
	"testing"
	"time"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/delta/estimate"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
)

func imageOf(t *testing.T, entries ...testkit.Entry) *image.Image {
	built := testkit.Image{Layers: [][]byte{testkit.Tar(testkit.File("base", "stays")), testkit.Tar(entries...)}}.Build()
	img, err := image.Load(t.Context(), image.Blobs(built.Blobs), built.Descriptor)
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, img.Close()) })
	return img
}

func TestSizesAreThoseOfTheRealDeltas(t *testing.T) {
	release := func(line string) *image.Image {
		return imageOf(t, testkit.File("doc.gz", testkit.Gzip(append([]byte(line), testkit.Prose(1, 200_000)...))))
	}
	scratch, target := image.Scratch{Dir: t.TempDir()}, release("second\n")
	got, err := estimate.Make(t.Context(), release("first\n"), target, delta.DenseOptions{}, scratch)
	testkit.Check(t, err)
	for format, size := range map[string]int64{delta.FormatOCIDelta: got.OCIDelta, delta.FormatDense: got.Dense} {
		d, err := delta.Create(t.Context(), release("first\n"), release("second\n"), delta.CreateOptions{Format: format, Scratch: scratch})
		testkit.Check(t, err)
		if d.Size() != size {
			t.Errorf("%s: estimated %d bytes, and it has %d", format, size, d.Size())
		}
		testkit.Check(t, d.Close())
	}
	if got.Layers != target.Layers[1].Size || got.Image != target.Size() || len(got.Advice) != 0 {
		t.Errorf("got %+v", got)
	}
}

func TestAdvice(t *testing.T) {
	later := func(e testkit.Entry) testkit.Entry {
		e.ModTime = time.Unix(1e9, 0)
		return e
	}
	old := imageOf(t, testkit.File("etc/same", "text"), testkit.File("etc/edited", "one"), testkit.File("etc/empty", ""),
		testkit.File("usr/lib/modules/6.1/initramfs.img", "one"), testkit.File("boot/initrd.img-6.0", "kept"),
		testkit.File("opt/app.squashfs", testkit.Noise(1, 100_000)))
	target := imageOf(t, later(testkit.File("etc/same", "text")), later(testkit.File("etc/edited", "two")), testkit.File("etc/empty", ""),
		testkit.File("usr/lib/modules/6.1/initramfs.img", "two"), testkit.File("boot/initrd.img-6.0", "kept"),
		testkit.File("usr/lib/modules/6.2/initramfs.img", "of a new kernel"),
		testkit.File("opt/app.squashfs", testkit.Noise(2, 100_000)), testkit.File("opt/added", testkit.Noise(3, 100_000)))
	got, err := estimate.Make(t.Context(), old, target, delta.DenseOptions{}, image.Scratch{Dir: t.TempDir()})
	testkit.Check(t, err)
	want := map[estimate.Topic]string{
		estimate.Timestamps: "etc/same", estimate.Initramfs: "usr/lib/modules/6.1/initramfs.img", estimate.ClosedCompression: "opt/app.squashfs",
	}
	for _, advice := range got.Advice {
		if advice.Files != 1 || advice.Example != want[advice.Topic] {
			t.Errorf("got %+v", advice)
		}
	}
	if len(got.Advice) != len(want) {
		t.Errorf("got %+v", got.Advice)
	}
}

package delta

import (
	"fmt"
	"testing"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/bootctest"
)

func TestDenseEnvelope(t *testing.T) {
	text := testkit.Prose(1, 200_000)
	before, after := testkit.Tar(testkit.File("news.gz", testkit.Gzip(text))), testkit.Tar(testkit.File("news.gz", testkit.Gzip(text[9:])))
	for asked, version := range map[codec.Version]int{0: 2, 1: 1, 2: 2} {
		old := ofLayers(t, sharedLayer, before)
		d := makeDelta(t, old, ofLayers(t, sharedLayer, after), CreateOptions{Format: FormatDense, Dense: DenseOptions{Version: asked}})
		if payload := d.manifest.Layers[2]; d.manifest.ArtifactType != fmt.Sprint("application/vnd.sheaf.delta.v", version) ||
			payload.MediaType != fmt.Sprint("application/vnd.sheaf.delta.dense.v", version) || payload.Size > int64(len(after)/10) {
			t.Errorf("got a %s with %+v", d.manifest.ArtifactType, payload)
		}
		if demand := d.Demand(); demand.Memory == 0 || demand.Work == 0 || demand.SerialWork > demand.Work {
			t.Errorf("it declares %+v", demand)
		}
		wantRebuilt(t, d, Base{Image: old}, sharedLayer, after)
	}
}

func loadBuilt(t *testing.T, built testkit.Built) *image.Image {
	t.Helper()
	img, err := image.Load(t.Context(), image.Blobs(built.Blobs), built.Descriptor)
	testkit.Check(t, err)
	return img
}

// The images are imitations of bootc's.
func TestOSTreeLayersCostLittleMoreThanPlainOnes(t *testing.T) {
	for name, changed := range map[string]int{"a small layer changes": 3, "a layer of many files changes": 2} {
		before, after := bootctest.Sample(1, 600), bootctest.Sample(1, 600)
		after.Components[changed].Entries[0].Body[100]++
		size := func(build func(bootctest.Image) testkit.Built) int64 {
			old := loadBuilt(t, build(before))
			d := makeDelta(t, old, loadBuilt(t, build(after)), CreateOptions{Format: FormatDense})
			_, err := rebuild(d, Base{Image: old}, t.TempDir())
			testkit.Check(t, err)
			return d.Size()
		}
		chunked, plain := size(bootctest.Image.Chunked), size(bootctest.Image.Plain)
		if t.Logf("%s: %d bytes, and %d in plain layers", name, chunked, plain); chunked > 2*plain {
			t.Fail()
		}
	}
}

func TestOnlyWhatABootcHostKeepsIsASource(t *testing.T) {
	var before, after, kept []testkit.Entry
	for i, dir := range []string{"usr/lib", "etc", "tmp", "run", "var/lib", "opt"} {
		body := testkit.Noise(uint64(i), 20_000)
		before, after = append(before, testkit.File(dir+"/old", body)), append(after, testkit.File(fmt.Sprint("usr/bin/new", i), body))
		if i < 2 {
			kept = append(kept, before[i])
		}
	}
	host := ofLayers(t, testkit.Tar(kept...))
	defer host.Close()
	files, err := host.Tree(t.Context(), image.Scratch{Dir: t.TempDir()})
	testkit.Check(t, err)
	for _, format := range []string{FormatOCIDelta, FormatDense} {
		old := testkit.Image{Layers: [][]byte{testkit.Tar(before...)}}
		old.Config.Labels = map[string]string{"containers.bootc": "1"}
		d := makeDelta(t, loadImage(t, old), ofLayers(t, testkit.Tar(after...)), CreateOptions{Format: format})
		if wantRebuilt(t, d, Base{Files: TreeFiles(files)}, testkit.Tar(after...)); d.Size() > 90_000 {
			t.Errorf("%s: %d bytes, so /usr or /etc was no source", format, d.Size())
		}
	}
}

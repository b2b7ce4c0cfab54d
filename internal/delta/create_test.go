package delta

import (
	"archive/tar"
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/tardiff"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestArtifactIsAsSpecified(t *testing.T) {
	old, target := usualPair(t)
	d := makeDelta(t, old, target, CreateOptions{})
	payload := d.manifest.Layers[2]
	const prefix = "io.github.containers.delta."
	want := fmt.Sprintf(`{"schemaVersion":2,"mediaType":"application/vnd.oci.image.manifest.v1+json",`+
		`"artifactType":"application/vnd.io.github.containers.oci-delta.v1",`+
		`"config":{"mediaType":"application/vnd.oci.empty.v1+json","digest":"sha256:44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a","size":2},`+
		`"layers":[{"mediaType":"application/vnd.oci.image.manifest.v1+json","digest":%[1]q,"size":%[2]d,"annotations":{"`+prefix+`content":"image-manifest"}},`+
		`{"mediaType":"application/vnd.oci.image.config.v1+json","digest":%[3]q,"size":%[4]d,"annotations":{"`+prefix+`content":"image-config"}},`+
		`{"mediaType":"application/vnd.tar-diff","digest":%[5]q,"size":%[6]d,"annotations":{"`+prefix+`content":"image-layer","`+prefix+`to":%[7]q}}],`+
		`"subject":{"mediaType":"application/vnd.oci.image.manifest.v1+json","digest":%[1]q,"size":%[2]d},`+
		`"annotations":{"`+prefix+`reused":"[\"%[8]s\"]","`+prefix+`reused-diff-id":"[\"%[9]s\"]",`+
		`"`+prefix+`source":%[10]q,"`+prefix+`source-config":%[11]q,"`+prefix+`target":%[1]q}}`,
		target.Digest(), len(target.RawManifest), target.ID(), len(target.RawConfig), payload.Digest, payload.Size,
		target.Layers[1].Digest, target.Layers[0].Digest, target.Layers[0].DiffID, old.Digest(), old.ID())
	if string(d.Raw) != want || payload.Size > 300 {
		t.Errorf("got  %s\nwant %s", d.Raw, want)
	}
	wantRebuilt(t, d, Base{Image: old}, sharedLayer, newLayer)
}

func TestApplyOfCreateIsNew(t *testing.T) {
	dir := t.TempDir()
	entry := rapid.Custom(func(t *rapid.T) testkit.Entry {
		name := rapid.SampledFrom([]string{"a", "./b", "d/a", "d/lib.1", "d/lib.2", "d", "\xff\n", ".wh.a", "d/.wh..wh..opq"}).Draw(t, "name")
		if rapid.IntRange(0, 5).Draw(t, "kind") == 0 {
			return testkit.Symlink(name, "/a")
		}
		body := program[rapid.IntRange(0, 3).Draw(t, "from")*500:][:rapid.IntRange(0, 3).Draw(t, "size")*700]
		return testkit.File(name, body).Perm(rapid.SampledFrom([]int64{0o644, 0o4755, 0}).Draw(t, "mode"))
	})
	layer := rapid.Custom(func(t *rapid.T) []byte {
		data := testkit.Tar(rapid.SliceOfN(entry, 0, 4).Draw(t, "entries")...)
		return append(data[:len(data)-1024], make([]byte, 512*rapid.IntRange(0, 4).Draw(t, "end blocks"))...)
	})
	rapid.Check(t, func(t *rapid.T) {
		oldLayers := rapid.SliceOfN(layer, 1, 3).Draw(t, "old")
		layers := rapid.SliceOfN(rapid.OneOf(layer, rapid.SampledFrom(oldLayers)), 0, 3).Draw(t, "new")
		old, target := ofLayers(t, oldLayers...), ofLayers(t, layers...)
		defer old.Close()
		defer target.Close()
		if _, err := old.Tree(context.Background(), image.Scratch{Dir: dir}); err != nil {
			t.Skip("not an image")
		}
		d, err := Create(context.Background(), old, target, CreateOptions{Scratch: image.Scratch{Dir: dir, Jobs: 1}})
		testkit.Check(t, err)
		got, err := rebuild(detach(t, d), Base{Image: old}, dir)
		testkit.Check(t, err)
		if !slices.EqualFunc(got, layers, bytes.Equal) {
			t.Fatalf("the layers differ")
		}
	})
}

func TestSameBytesForAnyJobs(t *testing.T) {
	var files [][]byte
	for _, jobs := range []int{1, 4} {
		old := ofLayers(t, oldLayer, sharedLayer)
		target := ofLayers(t, newLayer, testkit.Tar(testkit.File("copy", program)), testkit.Tar(testkit.Dir("etc")))
		path := filepath.Join(t.TempDir(), "delta")
		testkit.Check(t, makeDelta(t, old, target, CreateOptions{Scratch: image.Scratch{Jobs: jobs}}).Write(t.Context(), image.Ref{Location: path}))
		data, err := os.ReadFile(path)
		testkit.Check(t, err)
		files = append(files, data)
	}
	if !bytes.Equal(files[0], files[1]) {
		t.Error("the archives differ")
	}
}

func sourcesOf(t *testing.T, d *Delta) map[string][]string {
	t.Helper()
	costs, err := d.Costs(t.Context(), image.Scratch{Dir: t.TempDir()})
	testkit.Check(t, err)
	sources := map[string][]string{}
	for _, f := range costs.Files {
		sources[f.Path] = f.Sources
	}
	return sources
}

const oldObject, newObject = "sysroot/ostree/repo/objects/aa/01.file", "sysroot/ostree/repo/objects/bb/02.file"

func TestSourcesArePathsOfTheMergedTree(t *testing.T) {
	// Every eighth byte differs, so only the hardlink's name leads to the source.
	rebuilt := bytes.Clone(program)
	for i := 0; i < len(rebuilt); i += 8 {
		rebuilt[i]++
	}
	deleted, badName, replaced := testkit.Noise(3, 5000), testkit.Noise(4, 5000), testkit.Noise(5, 5000)
	old := ofLayers(t,
		testkit.Tar(testkit.File(oldObject, program), testkit.Hardlink("usr/bin/app", oldObject),
			testkit.File("deleted", deleted), testkit.File("\xff", badName), testkit.File("first", replaced), testkit.Hardlink("second", "first")),
		testkit.Tar(testkit.File(".wh.deleted", ""), testkit.File("first", "something else")))
	layer := testkit.Tar(testkit.File(newObject, rebuilt), testkit.Hardlink("usr/bin/app", newObject),
		testkit.File("deleted", deleted), testkit.File("\xff", badName), testkit.File("first", replaced))
	d := makeDelta(t, old, ofLayers(t, layer), CreateOptions{})
	want := map[string][]string{newObject: {"usr/bin/app"}, "deleted": nil, `\xff`: nil, "first": {"second"}}
	if got := sourcesOf(t, d); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	wantRebuilt(t, d, Base{Image: old}, layer)
}

func TestOddLayers(t *testing.T) {
	testkit.Need(t, "tar")
	dir := t.TempDir()
	f, err := os.Create(filepath.Join(dir, "holes"))
	testkit.Check(t, err)
	_, err = f.WriteAt(program, 1<<20)
	testkit.Check(t, err)
	testkit.Check(t, f.Close())
	sparse := func(format string) []byte {
		return []byte(testkit.Run(t, "tar", "-cS", "-H", format, "-C", dir, "holes"))
	}
	device := testkit.Tar(testkit.Special("dev/null", tar.TypeChar, 1, 3), testkit.File("copy", program))
	layers := [][]byte{sparse("pax"), {}, device, device}
	old := ofLayers(t, sparse("gnu"))
	wantRebuilt(t, makeDelta(t, old, ofLayers(t, layers...), CreateOptions{}), Base{Image: old}, layers...)
}

func TestLayerIsReusedUnderAnotherCompression(t *testing.T) {
	old := loadImage(t, testkit.Image{Layers: [][]byte{sharedLayer}, Compress: testkit.Zstd})
	d := makeDelta(t, old, ofLayers(t, sharedLayer), CreateOptions{})
	if d.HasDiffs() || d.Summary().Layers[0].Fate != Reused {
		t.Errorf("got %+v", d.Summary())
	}
	wantRebuilt(t, d, Base{Image: old}, sharedLayer)
}

// wasteful is tar-diff with payloads that are never the smaller choice.
type wasteful struct{ tardiff.Codec }

func (wasteful) Encode(_ context.Context, job codec.EncodeJob) (codec.Report, error) {
	for _, l := range job.Layers {
		if _, err := l.Out.Write(make([]byte, l.Tar.Size())); err != nil {
			return codec.Report{}, err
		}
	}
	return codec.Report{}, nil
}

func TestOriginalWhereADiffIsNoSmaller(t *testing.T) {
	known := formats
	t.Cleanup(func() { formats = known })
	formats = append(formats, Format{Name: "wasteful", ArtifactType: "test/wasteful", MediaType: "test/payload", Codec: wasteful{}})
	old, target := usualPair(t)
	d := makeDelta(t, old, target, CreateOptions{Format: "wasteful"})
	if entry := d.manifest.Layers[2]; entry.MediaType != v1.MediaTypeImageLayerGzip || entry.Digest != target.Layers[1].Digest {
		t.Errorf("got %+v", entry)
	}
	wantRebuilt(t, d, Base{Image: old}, sharedLayer, newLayer)

	// With nothing to compress anew, the digest survives.
	result, err := d.Export(t.Context(), Base{}, image.Ref{Location: t.TempDir() + "/out"}, false, image.Scratch{Dir: t.TempDir()})
	if err != nil || result.Digest != target.Digest() {
		t.Errorf("got %+v: %v", result, err)
	}

	zstd := loadImage(t, testkit.Image{Layers: [][]byte{newLayer}, Compress: testkit.Zstd})
	if d := makeDelta(t, old, zstd, CreateOptions{Format: "wasteful"}); !d.HasDiffs() {
		t.Error("a zstd layer went whole, which oci-delta cannot import")
	}
}

func withLoose(t *testing.T, layer, kernel, initrd []byte) *image.Image {
	return loadImage(t, testkit.Image{Layers: [][]byte{layer}, Loose: [][]byte{kernel, initrd}, Annotations: map[string]string{
		image.AnnotationKernel: string(digest.FromBytes(kernel)), image.AnnotationInitrd: string(digest.FromBytes(initrd)),
	}})
}

func TestLooseBlobs(t *testing.T) {
	kernel, initrd, other := testkit.Noise(7, 50_000), testkit.Noise(8, 20_000), testkit.Noise(9, 1000)
	for name, test := range map[string]struct {
		old            *image.Image
		kernel, initrd []byte
		want           []Fate
	}{
		"against the old blobs": {withLoose(t, oldLayer, kernel, initrd), edited(kernel), initrd, []Fate{Diffed, Reused}},
		"against the old tree":  {ofLayers(t, oldLayer), edited(program), other, []Fate{Diffed, Original}},
	} {
		t.Run(name, func(t *testing.T) {
			d := makeDelta(t, test.old, withLoose(t, newLayer, test.kernel, test.initrd), CreateOptions{})
			blobs := d.Summary().LooseBlobs
			if got := []Fate{blobs[0].Fate, blobs[1].Fate}; !slices.Equal(got, test.want) || blobs[0].DeltaSize > 300 {
				t.Errorf("got %+v, want %v", blobs, test.want)
			}
			wantRebuilt(t, d, Base{Image: test.old}, newLayer, test.kernel, test.initrd)

			out := image.Ref{Location: t.TempDir() + "/out"}
			result, err := d.Export(t.Context(), Base{Image: test.old}, out, false, image.Scratch{Dir: t.TempDir()})
			if err != nil || (len(result.OmittedBlobs) == 1) != (test.want[1] == Reused) {
				t.Errorf("got %+v: %v", result, err)
			}
		})
	}
}

func TestSignaturesTravelUntouched(t *testing.T) {
	blobs := testkit.Blobs{}
	payload := blobs.Add("application/vnd.dev.cosign.simplesigning.v1+json", []byte(`{"critical":{}}`))
	payload.Annotations = map[string]string{"dev.cosignproject.cosign/signature": "c2ln", "dev.sigstore.cosign/bundle": "{ }"}
	manifest := v1.Manifest{MediaType: v1.MediaTypeImageManifest, Config: blobs.Add(v1.MediaTypeImageConfig, []byte("{} ")), Layers: []v1.Descriptor{payload}}
	manifest.SchemaVersion = 2
	signed := testkit.Built{Descriptor: blobs.Add(manifest.MediaType, testkit.JSON(manifest)), Blobs: blobs}
	signatures, err := ReadSignatures(t.Context(), image.Ref{Location: signed.WriteLayout(t, t.TempDir())}, image.Scratch{})
	testkit.Check(t, err)

	old, target := usualPair(t)
	index := image.MarshalIndex([]v1.Descriptor{target.Descriptor})
	signatures = append(signatures, image.Artifact{Descriptor: image.Describe(v1.MediaTypeImageIndex, index), Raw: index, Blobs: image.Blobs{}})
	target.Attach(signatures...)
	d := makeDelta(t, old, target, CreateOptions{})
	var roles []string
	for _, entry := range d.manifest.Layers[3:] {
		roles = append(roles, entry.Annotations[annotationRole])
	}
	if want := []string{"cosign-signature", "cosign-signature-content", "cosign-signature-content", "io.sheaf.signed-index"}; !slices.Equal(roles, want) {
		t.Errorf("got %q, want %q", roles, want)
	}
	if got, err := d.Image.Attachments(t.Context()); err != nil || !reflect.DeepEqual(got, signatures) {
		t.Errorf("got %+v, want %+v", got, signatures)
	}

	unsigned := testkit.Image{}.Build().WriteLayout(t, t.TempDir())
	_, err = ReadSignatures(t.Context(), image.Ref{Location: unsigned}, image.Scratch{})
	testkit.WantError(t, err, "no cosign signature")
}

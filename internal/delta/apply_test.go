package delta

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta/tardiff"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
)

// The positions of the entries in the delta of usualPair.
const manifestEntry, configEntry, payloadEntry = 0, 1, 2

// handMade returns a payload of these operations, each under 128 bytes.
func handMade(ops ...string) []byte {
	var stream []byte
	for _, op := range ops {
		stream = append(append(stream, op[0], byte(len(op)-1)), op[1:]...)
	}
	return append([]byte("tardf1\n\x00"), testkit.Zstd(stream)...)
}

func TestTamperedDeltasAreRefused(t *testing.T) {
	old, target := usualPair(t)
	good := makeDelta(t, old, target, CreateOptions{})
	payload := func(data []byte) func(*v1.Manifest, image.Blobs) {
		return func(m *v1.Manifest, b image.Blobs) { replace(&m.Layers[payloadEntry], b, tardiff.MediaType, data) }
	}
	for want, change := range map[string]func(*v1.Manifest, image.Blobs){
		"not that of its target": func(m *v1.Manifest, b image.Blobs) { replace(&m.Layers[manifestEntry], b, "", old.RawManifest) },
		"its target: config":     func(m *v1.Manifest, b image.Blobs) { replace(&m.Layers[configEntry], b, "", old.RawConfig) },
		"is not its target":      func(m *v1.Manifest, _ image.Blobs) { m.Subject = &old.Descriptor },
		"is not a sha256 digest": func(m *v1.Manifest, _ image.Blobs) { m.Annotations[AnnotationSourceConfig] = "../x" },
		"reused-diff-id":         func(m *v1.Manifest, _ image.Blobs) { m.Annotations[annotationReusedDiffID] = "[" },
		"2 entries of the role":  func(m *v1.Manifest, _ image.Blobs) { m.Layers = append(m.Layers, m.Layers[configEntry]) },
		"neither carries nor":    func(m *v1.Manifest, _ image.Blobs) { m.Layers = m.Layers[:payloadEntry] },
		"a newer sheaf":          func(m *v1.Manifest, _ image.Blobs) { m.ArtifactType = "application/vnd.sheaf.delta.v9" },
		"is missing; get it":     func(m *v1.Manifest, b image.Blobs) { delete(b, m.Layers[payloadEntry].Digest) },
		"is truncated": func(m *v1.Manifest, b image.Blobs) {
			b[m.Layers[payloadEntry].Digest] = b[m.Layers[payloadEntry].Digest][:20]
		},
		"does not match its content": func(m *v1.Manifest, b image.Blobs) {
			replace(&m.Layers[payloadEntry], b, v1.MediaTypeImageLayerGzip, testkit.Gzip(oldLayer))
		},
		"the delta or an old file is damaged": payload(handMade("\x00other bytes")),
		"climbs out":                          payload(handMade("\x01../../etc/passwd")),
		`old file "usr/bin" is missing`:       payload(handMade("\x01usr/bin")),
	} {
		t.Run(want, func(t *testing.T) {
			dir := t.TempDir()
			d, err := tamper(t, good, change)
			if err == nil {
				_, err = d.Export(t.Context(), Base{Image: old}, image.Ref{Location: dir + "/out"}, false, image.Scratch{Dir: dir})
			}
			testkit.WantError(t, err, want)
			if left, _ := os.ReadDir(dir); len(left) > 0 {
				t.Errorf("left %v behind", left)
			}
		})
	}
}

func TestOriginalLayerIsCheckedAgainstItsDiffID(t *testing.T) {
	// The manifest and the config of this image disagree about its layer.
	built := testkit.Image{Layers: [][]byte{newLayer}}.Build()
	built.Manifest.Layers[0] = built.Blobs.Add(v1.MediaTypeImageLayerGzip, testkit.Gzip(sharedLayer))
	lying := testkit.JSON(built.Manifest)
	d, err := tamper(t, makeDelta(t, ofLayers(t), ofLayers(t, newLayer), CreateOptions{}), func(m *v1.Manifest, b image.Blobs) {
		replace(&m.Layers[manifestEntry], b, v1.MediaTypeImageManifest, lying)
		m.Subject, m.Annotations[AnnotationTarget] = nil, string(digest.FromBytes(lying))
		whole := b.Add(v1.MediaTypeImageLayerGzip, testkit.Gzip(sharedLayer))
		m.Layers[payloadEntry] = roleLayer.as(whole, whole.Digest)
	})
	testkit.Check(t, err)
	_, err = d.Export(t.Context(), Base{}, image.Ref{Location: t.TempDir() + "/out"}, false, image.Scratch{Dir: t.TempDir()})
	testkit.WantError(t, err, "diff_id", "does not match")
}

func TestUnknownRolesAreIgnored(t *testing.T) {
	old, target := usualPair(t)
	d, err := tamper(t, makeDelta(t, old, target, CreateOptions{}), func(m *v1.Manifest, _ image.Blobs) {
		absent := image.Describe("application/x-future", []byte("never fetched"))
		m.Layers = append(m.Layers, role("future").as(absent, target.Layers[1].Digest), absent)
	})
	testkit.Check(t, err)
	wantRebuilt(t, d, Base{Image: old}, sharedLayer, newLayer)
}

func TestWrongOldImage(t *testing.T) {
	old, target := usualPair(t)
	_, err := rebuild(makeDelta(t, old, target, CreateOptions{}), Base{Image: ofLayers(t, oldLayer)}, t.TempDir())
	testkit.WantError(t, err, image.Short(old.ID()), image.Short(old.Digest()), "is another")
}

// directoryWith returns a base that has one file, and its directory.
func directoryWith(t *testing.T, path string, data []byte) (Base, string) {
	dir := filepath.Join(t.TempDir(), "root")
	testkit.Check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, path)), 0o755))
	testkit.Check(t, os.WriteFile(filepath.Join(dir, path), data, 0o644))
	base, err := DirectoryBase(dir)
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, base.Close()) })
	return base, dir
}

func TestDirectory(t *testing.T) {
	old, target := usualPair(t)
	d := makeDelta(t, old, target, CreateOptions{})
	base, dir := directoryWith(t, "usr/bin/app", program)
	app := filepath.Join(dir, "usr/bin/app")
	try := func() error {
		_, err := rebuild(d, base, t.TempDir(), target.Layers[0])
		return err
	}
	testkit.Check(t, try())
	_, err := rebuild(d, base, t.TempDir())
	testkit.WantError(t, err, "reuses", ErrNoOldImage.Error())

	damaged := bytes.Clone(program)
	damaged[5]++
	testkit.Check(t, os.WriteFile(app, damaged, 0o644))
	testkit.WantError(t, try(), `old file "usr/bin/app" is damaged`, image.Short(old.ID()))
	testkit.Check(t, os.Truncate(app, 10))
	testkit.WantError(t, try(), `old file "usr/bin/app" is shorter`)
	testkit.Check(t, os.Remove(app))
	testkit.WantError(t, try(), `old file "usr/bin/app" is missing`, image.Short(old.ID()))
	testkit.Check(t, syscall.Mkfifo(app, 0o644))
	testkit.WantError(t, try(), `old file "usr/bin/app" is missing`)

	// The right bytes do not count if they lie outside.
	testkit.Check(t, os.Remove(app))
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "../outside"), program, 0o644))
	testkit.Check(t, os.Symlink("../../../outside", app))
	testkit.WantError(t, try(), `"usr/bin/app"`, "escapes")
}

func TestPathsOfEarlyDeltasAndOfCommits(t *testing.T) {
	layer := testkit.Tar(testkit.File("f", "content"))
	bootc := ofLayers(t, testkit.Tar(testkit.File(oldObject, layer), testkit.Hardlink("etc/tar", oldObject)))
	good := makeDelta(t, bootc, ofLayers(t, layer), CreateOptions{})
	for named, places := range map[string][]string{
		oldObject: {oldObject, "ostree/repo/objects/aa/01.file", "objects/aa/01.file"},
		"etc/tar": {"usr/etc/tar"},
	} {
		d, err := tamper(t, good, func(m *v1.Manifest, b image.Blobs) {
			copyAll := testkit.Zstd([]byte{2, 0x80, byte(len(layer) >> 7)})
			replace(&m.Layers[payloadEntry], b, tardiff.MediaType, append(handMade("\x01"+named), copyAll...))
		})
		testkit.Check(t, err)
		wantRebuilt(t, d, Base{Image: bootc}, layer)
		for _, place := range places {
			base, _ := directoryWith(t, place, layer)
			wantRebuilt(t, d, base, layer)
		}
	}
}

func TestChain(t *testing.T) {
	first, second := usualPair(t)
	last := testkit.Tar(testkit.File("usr/bin/app", edited(edited(program))))
	middle, err := makeDelta(t, first, second, CreateOptions{}).Apply(t.Context(), Base{Image: first}, image.Scratch{Dir: t.TempDir()})
	testkit.Check(t, err)
	defer middle.Close()
	wantRebuilt(t, makeDelta(t, second, ofLayers(t, sharedLayer, last), CreateOptions{}), Base{Image: middle}, sharedLayer, last)
}

func TestExport(t *testing.T) {
	old, target := usualPair(t)
	d := makeDelta(t, old, target, CreateOptions{})
	for _, full := range []bool{false, true} {
		scratch, out := image.Scratch{Dir: t.TempDir()}, image.Ref{Transport: image.OCILayout, Location: t.TempDir() + "/out"}
		result, err := d.Export(t.Context(), Base{Image: old}, out, full, scratch)
		testkit.Check(t, err)
		img, err := image.Open(t.Context(), out, image.Platform{}, scratch)
		testkit.Check(t, err)
		if img.ID() != target.ID() || img.Digest() != result.Digest || img.Layers[0].Digest != target.Layers[0].Digest {
			t.Errorf("wrote %s", img.RawManifest)
		}
		_, err = img.Unpack(t.Context(), img.Layers[1:], scratch)
		testkit.Check(t, err)
		_, err = img.Unpack(t.Context(), img.Layers[:1], scratch)
		if full && err != nil || !full && (!errors.Is(err, image.ErrNoBlob) || !slices.Equal(result.Omitted, d.Reused)) {
			t.Errorf("full %v: omitted %v; reading the reused layer: %v", full, result.Omitted, err)
		}
		testkit.Check(t, img.Close())
	}
}

func TestOpen(t *testing.T) {
	old, target := usualPair(t)
	forward, back := makeDelta(t, old, target, CreateOptions{}), makeDelta(t, target, old, CreateOptions{})
	dir := testkit.Image{Name: "image"}.Build().WriteLayout(t, t.TempDir())
	ref := func(name string) image.Ref { return image.Ref{Transport: image.OCILayout, Location: dir, Name: name} }
	opens := func(name string, want *Delta) {
		t.Helper()
		d, err := Open(t.Context(), ref(name), image.Scratch{})
		testkit.Check(t, err)
		if d.Target != want.Target {
			t.Errorf("%q opens the delta to %s", name, d.Target)
		}
		testkit.Check(t, d.Close())
	}
	_, err := Open(t.Context(), ref(""), image.Scratch{})
	testkit.WantError(t, err, "it is an image, not a delta")
	testkit.Check(t, forward.Write(t.Context(), ref("forward")))
	opens("", forward)
	testkit.Check(t, back.Write(t.Context(), ref("back")))
	opens("back", back)
	_, err = Open(t.Context(), ref(""), image.Scratch{})
	testkit.WantError(t, err, "several deltas", "forward, back")
}

func TestFailedWritesLeaveNothing(t *testing.T) {
	for failAt := 1; ; failAt++ {
		old, target := usualPair(t)
		dir, writes := t.TempDir(), 0
		restore := disk.InjectFaults(func(disk.Op, string) error {
			if writes++; writes == failAt {
				return syscall.ENOSPC
			}
			return nil
		})
		d, err := Create(t.Context(), old, target, CreateOptions{Scratch: image.Scratch{Dir: dir, Jobs: 1}})
		if err == nil {
			err = errors.Join(d.Write(t.Context(), image.Ref{Location: dir + "/out"}), d.Close())
		}
		restore()
		testkit.Check(t, errors.Join(old.Close(), target.Close()))
		if writes < failAt {
			testkit.Check(t, err)
			return
		}
		if !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("fault %d: got %v", failAt, err)
		}
		// The last fault strikes after the rename, when the file is whole.
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			d, err := Open(t.Context(), image.Ref{Location: dir + "/out"}, image.Scratch{})
			if err != nil || len(left) > 1 {
				t.Fatalf("fault %d left %v: %v", failAt, left, err)
			}
			testkit.Check(t, d.Close())
		}
	}
}

func FuzzManifest(f *testing.F) {
	old, target := ofLayers(f, sharedLayer, oldLayer), ofLayers(f, sharedLayer, newLayer)
	defer old.Close()
	defer target.Close()
	created, err := Create(f.Context(), old, target, CreateOptions{Scratch: image.Scratch{Dir: f.TempDir()}})
	testkit.Check(f, err)
	good := detach(f, created)
	f.Add(good.Raw)
	f.Add(target.RawManifest)
	f.Fuzz(func(t *testing.T, raw []byte) {
		m, err := ParseManifest(raw)
		if err != nil {
			return
		}
		if d, err := m.Load(t.Context(), good.Content); err == nil && d.Summary().TargetID != target.ID() {
			t.Errorf("it loads as a delta to %s", d.Target)
		}
	})
}

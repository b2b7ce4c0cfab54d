package delta_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/random"
	"github.com/google/go-containerregistry/pkg/v1/static"
	"github.com/google/go-containerregistry/pkg/v1/validate"
	"github.com/sheaf/sheaf"

	"github.com/sheaf/sheaf/delta"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/example"
)

func TestImagesOfGoContainerRegistryGoInAndComeOutValid(t *testing.T) {
	ctx, path := t.Context(), t.TempDir()+"/delta"
	old := example.Must(random.Image(20_000, 2))
	updated := example.Must(mutate.AppendLayers(old, example.Must(random.Layer(20_000, "application/vnd.oci.image.layer.v1.tar+gzip"))))
	for _, format := range []delta.Format{delta.Dense, delta.OCIDelta} {
		example.Must(delta.Create(ctx, path, old, updated, delta.CreateOptions{Format: format, Exact: true}))
		d := example.Must(delta.Open(ctx, path, delta.Limits{}))
		img := example.Must(d.Apply(ctx, delta.Old{Image: old}))
		if err := validate.Image(img); err != nil || example.Must(img.Digest()) != example.Must(updated.Digest()) {
			t.Errorf("%s: %v", format, err)
		}
		testkit.Check(t, errors.Join(img.Close(), d.Close()))
	}
}

func TestErrorsHaveTheirKinds(t *testing.T) {
	defer example.Releases()()
	ctx := t.Context()
	old := makeDelta(ctx, "update.delta", delta.CreateOptions{})
	defer old.Close()
	read := func(from delta.Old, limits delta.Limits, compressed bool) error {
		d := example.Must(delta.Open(ctx, "update.delta", limits))
		defer d.Close()
		img, err := d.Apply(ctx, from)
		if err != nil {
			return err
		}
		defer img.Close()
		open := example.Must(img.Layers())[1].Uncompressed
		if compressed {
			open = example.Must(img.Layers())[1].Compressed
		}
		return drain(open())
	}
	spoiled := example.Must(os.ReadFile("root/usr/bin/app"))
	spoiled[5]++
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	_, stopped := delta.Create(cancelled, "other.delta", old, example.Must(random.Image(100, 1)), delta.CreateOptions{})
	for name, c := range map[string]struct{ err, kind error }{
		"no old image":    {read(delta.Old{}, delta.Limits{}, false), sheaf.ErrOldImage},
		"another image":   {read(delta.Old{Image: example.Must(random.Image(100, 1))}, delta.Limits{}, false), sheaf.ErrOldImage},
		"a missing file":  {read(delta.Old{Files: fstest.MapFS{}}, delta.Limits{}, false), sheaf.ErrOldImage},
		"a damaged file":  {read(delta.Old{Files: fstest.MapFS{"usr/bin/app": {Data: spoiled}}}, delta.Limits{}, false), sheaf.ErrOldImage},
		"no parse":        {read(delta.Old{Image: old}, delta.Limits{}, true), sheaf.ErrInexact},
		"no memory":       {read(delta.Old{Image: old}, delta.Limits{MaxMemory: 1 << 20}, false), sheaf.ErrNoMemory},
		"cancelled":       {stopped, context.Canceled},
		"not compressed":  {delta.ParseLayer(ctx, io.Discard, static.NewLayer([]byte("plain"), ""), delta.Limits{}), errors.ErrUnsupported},
		"a damaged parse": {delta.RestoreLayer(ctx, io.Discard, example.Must(old.Manifest()).Layers[0], strings.NewReader("x"), strings.NewReader(""), delta.Limits{}), sheaf.ErrDamaged},
	} {
		if !errors.Is(c.err, c.kind) {
			t.Errorf("%s: %v is not %v", name, c.err, c.kind)
		}
	}
}

func TestEveryCallHeedsACancelledContext(t *testing.T) {
	defer example.Releases()()
	ctx, cancel := context.WithCancel(t.Context())
	old := makeDelta(t.Context(), "oci:deltas", delta.CreateOptions{})
	defer old.Close()
	d := example.Must(delta.Open(t.Context(), "oci:deltas", delta.Limits{}))
	defer d.Close()
	applied := example.Must(d.Apply(ctx, delta.Old{Image: old}))
	defer applied.Close()
	layer, parse := example.Must(old.Layers())[0], new(bytes.Buffer)
	testkit.Check(t, delta.ParseLayer(ctx, parse, layer, delta.Limits{}))
	index := example.Must(layout.ImageIndexFromPath("deltas"))
	artifact := example.Must(index.Image(example.Must(index.IndexManifest()).Manifests[0].Digest))

	cancel()
	defer testkit.Unchanged(t, ".")()
	for name, err := range map[string]error{
		"OpenImage":    failure(sheaf.OpenImage(ctx, "old.tar")),
		"WriteImage":   failure(sheaf.WriteImage(ctx, "out.tar", old)),
		"Create":       failure(delta.Create(ctx, "same.delta", old, old, delta.CreateOptions{})),
		"Write":        d.Write(ctx, "again.delta"),
		"Artifact":     failure(d.Artifact(ctx).RawConfigFile()),
		"Open":         failure(delta.Open(ctx, "oci:deltas", delta.Limits{})),
		"FromArtifact": failure(delta.FromArtifact(ctx, artifact, delta.Limits{})),
		"Apply":        failure(d.Apply(ctx, delta.Old{Files: fstest.MapFS{}})),
		"a later read": drain(example.Must(applied.Layers())[1].Uncompressed()),
		"ParseLayer":   delta.ParseLayer(ctx, io.Discard, layer, delta.Limits{}),
		"RestoreLayer": delta.RestoreLayer(ctx, io.Discard, example.Must(old.Manifest()).Layers[0], parse, example.Must(layer.Uncompressed()), delta.Limits{}),
	} {
		if !errors.Is(err, context.Canceled) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestWrongOptionsAreRefusedAndNothingIsWritten(t *testing.T) {
	t.Chdir(t.TempDir())
	old, updated := example.Must(random.Image(100, 1)), example.Must(random.Image(100, 1))
	defer testkit.Unchanged(t, ".")()
	for want, opts := range map[string]delta.CreateOptions{
		`no delta format "xdelta"`:      {Format: "xdelta"},
		"has no version 99":             {DenseVersion: 99},
		"no dense delta applies within": {MaxApplyMemory: 1 << 20},
		"make a temporary file":         {Limits: delta.Limits{TempDir: "/dev/null"}},
	} {
		if _, err := delta.Create(t.Context(), "update.delta", old, updated, opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestADeltaDoesNotReplaceOneOfItsImages(t *testing.T) {
	defer example.Releases()()
	old, updated := example.Must(sheaf.OpenImage(t.Context(), "old.tar")), example.Must(sheaf.OpenImage(t.Context(), "oci-archive:new.tar"))
	defer old.Close()
	defer updated.Close()
	testkit.Check(t, os.Symlink("new.tar", "link"))
	defer testkit.Unchanged(t, ".")()
	for _, ref := range []string{"old.tar", "oci-archive:./old.tar:delta", "link"} {
		if _, err := delta.Create(t.Context(), ref, old, updated, delta.CreateOptions{}); err == nil || !strings.Contains(err.Error(), "would overwrite") {
			t.Errorf("%s: %v", ref, err)
		}
	}
}

func TestADeltaLeavesTheDisksReserveAlone(t *testing.T) {
	small := testkit.LoopFS(t, "ext4", 32<<20).Dir
	old, updated := example.Must(random.Image(100, 1)), example.Must(random.Image(100, 1))
	defer testkit.Unchanged(t, small)()
	if _, err := delta.Create(t.Context(), small+"/update.delta", old, updated, delta.CreateOptions{}); !errors.Is(err, sheaf.ErrNoSpace) {
		t.Errorf("got %v", err)
	}
}

func failure[T any](_ T, err error) error { return err }

func drain(r io.ReadCloser, err error) error {
	if err != nil {
		return err
	}
	defer r.Close()
	return failure(io.Copy(io.Discard, r))
}

func TestBadFilesHaveTheirKinds(t *testing.T) {
	defer example.Releases()()
	ctx := t.Context()
	old := makeDelta(ctx, "update.delta", delta.CreateOptions{})
	defer old.Close()
	// spoiled returns a copy of an archive with a wrong byte in a layer.
	spoiled := func(at int) string {
		data := example.Must(os.ReadFile("new.tar"))
		data[bytes.LastIndex(data, []byte("\x1f\x8b\x08"))+at] ^= 0xff
		path := fmt.Sprint("spoiled-", at)
		testkit.Check(t, os.WriteFile(path, data, 0o600))
		return path
	}
	read := func(path string) (err error) {
		img := example.Must(sheaf.OpenImage(ctx, path))
		defer img.Close()
		for _, l := range example.Must(img.Layers()) {
			err = errors.Join(err, drain(l.Uncompressed()))
		}
		return err
	}
	whole := example.Must(os.ReadFile("update.delta"))
	testkit.Check(t, os.WriteFile("short.delta", whole[:len(whole)/2+100], 0o600))
	for name, c := range map[string]struct{ err, kind error }{
		"no image":          {failure(sheaf.OpenImage(ctx, "absent")), sheaf.ErrNotFound},
		"no such image":     {failure(sheaf.OpenImage(ctx, "oci-archive:old.tar:absent")), sheaf.ErrNotFound},
		"no delta":          {failure(delta.Open(ctx, "absent", delta.Limits{})), sheaf.ErrNotFound},
		"no such delta":     {failure(delta.Open(ctx, "oci-archive:update.delta:absent", delta.Limits{})), sheaf.ErrNotFound},
		"half a delta":      {failure(delta.Open(ctx, "short.delta", delta.Limits{})), sheaf.ErrDamaged},
		"a spoiled header":  {read(spoiled(10)), sheaf.ErrDamaged},
		"a spoiled content": {read(spoiled(3000)), sheaf.ErrDamaged},
		"a full disk":       {failure(sheaf.WriteImage(ctx, "/dev/full", old)), sheaf.ErrNoSpace},
	} {
		if !errors.Is(c.err, c.kind) {
			t.Errorf("%s: %v is not %v", name, c.err, c.kind)
		}
	}
}

// streams is a filesystem whose files cannot be read at an offset, as those of a zip archive.
type streams struct{ fs.FS }

func (s streams) Open(name string) (fs.File, error) {
	f, err := s.FS.Open(name)
	return struct{ fs.File }{f}, err
}

func TestOldFilesComeFromAnyFilesystem(t *testing.T) {
	defer example.Releases()()
	ctx := t.Context()
	for _, format := range []delta.Format{delta.Dense, delta.OCIDelta} {
		testkit.Check(t, makeDelta(ctx, "update.delta", delta.CreateOptions{Format: format}).Close())
		d := example.Must(delta.Open(ctx, "update.delta", delta.Limits{Jobs: -1}))
		img := example.Must(d.Apply(ctx, delta.Old{Files: streams{os.DirFS("root")}}))
		layers := example.Must(img.Layers())
		if err := drain(layers[1].Uncompressed()); err != nil {
			t.Errorf("%s: %v", format, err)
		}
		if err := drain(layers[0].Uncompressed()); !errors.Is(err, sheaf.ErrOldImage) {
			t.Errorf("%s: a layer that the delta does not carry: %v", format, err)
		}
		testkit.Check(t, errors.Join(img.Close(), d.Close()))
	}
}

package delta_test

import (
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"testing"
	"testing/fstest"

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
		r, err := open()
		if err == nil {
			defer r.Close()
			_, err = io.Copy(io.Discard, r)
		}
		return err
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

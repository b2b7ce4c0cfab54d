package store_test

import (
	"context"
	"errors"
	"io"
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/store"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

func TestFsckFindsAndRepairMends(t *testing.T) {
	layers := [][]byte{noiseLayer(0), noiseLayer(1)}
	link := func(st *store.Store, img *image.Image) string {
		return st.Path("composefs/streams", string(pool.LayerStream(img.Layers[1].DiffID)))
	}
	for name, c := range map[string]struct {
		spoil   func(*store.Store, *image.Image)
		kind    string
		affects []string
		fetches int // when no compressed layers are kept
	}{
		"damaged object": {func(st *store.Store, img *image.Image) { flip(t, fileObject(t, st, img.Layers[1])) }, "object", []string{"a"}, 1},
		"shared object":  {func(st *store.Store, img *image.Image) { flip(t, fileObject(t, st, img.Layers[0])) }, "object", []string{"a", "b"}, 1},
		"missing object": {func(st *store.Store, img *image.Image) { tk.Check(t, os.Remove(fileObject(t, st, img.Layers[1]))) }, "object", []string{"a"}, 1},
		"damaged stream": {func(st *store.Store, img *image.Image) { flip(t, link(st, img)) }, "object", []string{"a"}, 1},
		"missing stream": {func(st *store.Store, img *image.Image) { tk.Check(t, os.Remove(link(st, img))) }, "layer", []string{"a"}, 1},
		"wrong stream": {func(st *store.Store, img *image.Image) {
			other, err := os.Readlink(st.Path("composefs/streams", string(pool.LayerStream(img.Layers[0].DiffID))))
			tk.Check(t, errors.Join(err, os.Remove(link(st, img)), os.Symlink(other, link(st, img))))
		}, "layer", []string{"a"}, 1},
		"missing config":   {func(st *store.Store, img *image.Image) { tk.Check(t, os.Remove(st.BlobPath(img.ID()))) }, "image", []string{"a"}, 0},
		"damaged manifest": {func(st *store.Store, img *image.Image) { flip(t, st.BlobPath(img.Digest())) }, "image", []string{"a"}, 0},
	} {
		for _, keepBlobs := range []bool{true, false} {
			st, img := newStore(t), imageOf(t, layers...)
			add(t, st, img, "a")
			add(t, st, imageOf(t, layers[0]), "b")
			prune(t, st, store.PruneOptions{Blobs: !keepBlobs})
			whole := tk.Snapshot(t, st.Dir())
			c.spoil(st, img)
			spoiled := tk.Snapshot(t, st.Dir())
			report, err := st.Fsck(t.Context())
			tk.Check(t, err)
			found := slices.ContainsFunc(report.Problems, func(p store.Problem) bool { return p.Kind == c.kind && slices.Equal(p.Images, c.affects) })
			if !found || !maps.Equal(spoiled, tk.Snapshot(t, st.Dir())) {
				t.Fatalf("%s: fsck wrote, or found %+v", name, report.Problems)
			}

			origin := imageOf(t, layers...)
			tk.Check(t, st.Repair(t.Context(), report, func(context.Context, store.Record) (*image.Image, error) { return origin, nil }))
			want := c.fetches
			if keepBlobs {
				want = 0
			}
			if !maps.Equal(whole, tk.Snapshot(t, st.Dir())) || opens(origin) != want {
				t.Errorf("%s, blobs kept %v: the store is not as it was, or %d blobs were fetched", name, keepBlobs, opens(origin))
			}
		}
	}
}

func TestADamagedObjectIsNeverExported(t *testing.T) {
	st, img := newStore(t), imageOf(t, noiseLayer(1))
	add(t, st, img, "os")
	flip(t, fileObject(t, st, img.Layers[0]))
	files, err := st.Tree(t.Context(), img)
	tk.Check(t, err)
	tk.WantError(t, files.WriteTar(t.Context(), io.Discard), `"dir1/object"`, "the pool is damaged")
}

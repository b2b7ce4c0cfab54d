package store_test

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/store"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

func prune(t *testing.T, st *store.Store, opts store.PruneOptions) store.Pruned {
	t.Helper()
	pruned, err := st.Prune(t.Context(), opts)
	tk.Check(t, err)
	return pruned
}

func pinning(images ...*image.Image) func(context.Context) ([]store.Pin, error) {
	return func(context.Context) (pins []store.Pin, _ error) {
		for _, img := range images {
			pins = append(pins, store.Pin{Manifest: img.Digest(), Holder: `vm "web"`})
		}
		return pins, nil
	}
}

func TestPruneKeepsWhatNamesAndPinsReach(t *testing.T) {
	st := newStore(t)
	named, pinned, dangling := imageOf(t, noiseLayer(0), noiseLayer(1)), imageOf(t, noiseLayer(0), noiseLayer(2)), imageOf(t, noiseLayer(0), noiseLayer(3))
	add(t, st, pinned)
	onlyPinned := tk.Snapshot(t, st.Dir())
	add(t, st, named, "named")
	both := tk.Snapshot(t, st.Dir())
	add(t, st, dangling)
	all := tk.Snapshot(t, st.Dir())
	usage, err := st.Usage(t.Context())
	tk.Check(t, err)

	dry := prune(t, st, store.PruneOptions{Pins: pinning(pinned), DryRun: true})
	if !maps.Equal(all, tk.Snapshot(t, st.Dir())) {
		t.Fatal("a dry run changed the store")
	}
	done := prune(t, st, store.PruneOptions{Pins: pinning(pinned)})
	if !maps.Equal(both, tk.Snapshot(t, st.Dir())) || done.Bytes == 0 || done.Bytes != dry.Bytes || done.Bytes != usage.Images[2].Unique {
		t.Fatalf("freed %d; the dry run said %d and df %d", done.Bytes, dry.Bytes, usage.Images[2].Unique)
	}
	prune(t, st, store.PruneOptions{Pins: pinning(pinned), All: true})
	if !maps.Equal(onlyPinned, tk.Snapshot(t, st.Dir())) {
		t.Fatal("--all left something other than the pinned image")
	}
}

// fileObject is the path of the object of noiseLayer's file.
func fileObject(t *testing.T, st *store.Store, l image.Layer) string {
	objects, err := st.Pool().Objects(t.Context(), pool.LayerStream(l.DiffID))
	tk.Check(t, err)
	return st.Pool().ObjectPath(objects[1])
}

func flip(t *testing.T, path string) {
	data, err := os.ReadFile(path)
	tk.Check(t, err)
	data[len(data)/2] ^= 1
	tk.Check(t, os.WriteFile(path, data, 0o644))
}

func TestPruneBlobsKeepsWhatThePoolCannotReplay(t *testing.T) {
	st, img := newStore(t), imageOf(t, noiseLayer(1), noiseLayer(2))
	add(t, st, img, "os")
	flip(t, fileObject(t, st, img.Layers[1]))
	prune(t, st, store.PruneOptions{Blobs: true})
	if st.HasBlob(img.Layers[0].Digest) || !st.HasBlob(img.Layers[1].Digest) {
		t.Fatal("want only the blob of the damaged layer kept")
	}
}

func TestAnUnreadableRootStopsPrune(t *testing.T) {
	img := imageOf(t, noiseLayer(1))
	for name, spoil := range map[string]func(*store.Store, *store.PruneOptions){
		"manifest": func(st *store.Store, _ *store.PruneOptions) { flip(t, st.BlobPath(img.Digest())) },
		"stream": func(st *store.Store, _ *store.PruneOptions) {
			flip(t, st.Path("composefs/streams", string(pool.LayerStream(img.Layers[0].DiffID))))
		},
		"index": func(st *store.Store, _ *store.PruneOptions) { tk.Check(t, os.Truncate(st.Path("index.json"), 40)) },
		"index without its list": func(st *store.Store, _ *store.PruneOptions) {
			tk.Check(t, os.WriteFile(st.Path("index.json"), []byte(`{"schemaVersion":2}`), 0o644))
		},
		"pin": func(_ *store.Store, opts *store.PruneOptions) { opts.Pins = pinning(imageOf(t)) },
		"pins": func(_ *store.Store, opts *store.PruneOptions) {
			opts.Pins = func(context.Context) ([]store.Pin, error) { return nil, errors.New("unreadable") }
		},
	} {
		st := newStore(t)
		add(t, st, img, "os")
		add(t, st, imageOf(t, noiseLayer(2)))
		var opts store.PruneOptions
		spoil(st, &opts)
		before := tk.Snapshot(t, st.Dir())
		if _, err := st.Prune(t.Context(), opts); err == nil || !maps.Equal(before, tk.Snapshot(t, st.Dir())) {
			t.Errorf("%s: got %v, or the store changed", name, err)
		}
	}
}

func TestPruneWaitsForOpenStores(t *testing.T) {
	st := newStore(t)
	user, img := openStore(t, st.Dir()), imageOf(t, noiseLayer(1))
	add(t, user, img)
	ctx := whenSaid(t, "waiting for another process", func() {
		_, err := user.Tag(t.Context(), string(img.Digest()), "late")
		tk.Check(t, errors.Join(err, user.Close()))
	})
	_, err := st.Prune(ctx, store.PruneOptions{})
	tk.Check(t, err)
	wantReplay(t, st, "late", noiseLayer(1))
}

func TestPruneKeepsAnotherToolsRefs(t *testing.T) {
	st, img := newStore(t), imageOf(t, noiseLayer(1))
	add(t, st, img)
	tk.Check(t, os.Mkdir(st.Path("composefs/streams/refs/oci"), 0o755))
	tk.Check(t, os.Symlink("../../"+string(pool.ManifestStream(img.Digest())), st.Path("composefs/streams/refs/oci/theirs")))
	if pruned := prune(t, st, store.PruneOptions{}); len(pruned.Images) != 1 || pruned.Objects != 0 || !st.HasLayer(img.Layers[0].DiffID) {
		t.Fatalf("pruned %+v", pruned)
	}
}

func TestLookup(t *testing.T) {
	st, a, b := newStore(t), imageOf(t, noiseLayer(1)), imageOf(t, noiseLayer(2))
	add(t, st, a, "localhost/os:latest", "docker.io/library/debian:13")
	add(t, st, b, "os:2", a.Digest().Encoded())
	for ref, want := range map[string]*image.Image{
		"os": a, "localhost/os": a, "debian:13": a, "os:2": b, string(b.Digest()): b, b.Digest().Encoded()[:6]: b,
		string(b.ID())[:15]: b, "os@" + string(b.Digest()): b, a.Digest().Encoded(): a,
	} {
		if r, err := st.Lookup(ref); err != nil || r.Digest() != want.Digest() {
			t.Errorf("%s is %s, %v", ref, r, err)
		}
	}
	for _, ref := range []string{"", "os:3", "sha256:", b.Digest().Encoded()[:3], "../index.json"} {
		if _, err := st.Lookup(ref); !errors.Is(err, store.ErrNotFound) {
			t.Errorf("%q: %v", ref, err)
		}
	}
	for _, name := range []string{"", "../x", "a b", "a\n", "-rf", "a//b", "a/../b", string(a.Digest())} {
		_, err := st.Tag(t.Context(), "os", name)
		tk.WantError(t, err, "not a valid image name")
	}
	removed, err := st.Untag(t.Context(), string(a.Digest()))
	if r, _ := st.Lookup("os:2"); err != nil || len(removed) != 2 || !slices.Contains(r.Names, "os:2") {
		t.Fatalf("removed %v, %v", removed, err)
	}
}

func TestIndexMayBeSavedByAnyEditor(t *testing.T) {
	st := newStore(t)
	add(t, st, imageOf(t, noiseLayer(1)), "os")
	raw, err := os.ReadFile(st.Path("index.json"))
	tk.Check(t, err)
	tk.Check(t, os.WriteFile(st.Path("index.json"), []byte("\xef\xbb\xbf{\r\n"+string(raw[1:len(raw)-1])), 0o644))
	wantReplay(t, st, "os", noiseLayer(1))
}

package store_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/google/go-containerregistry/pkg/v1/random"
	"github.com/google/go-containerregistry/pkg/v1/validate"
	"github.com/sheaf/sheaf"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/example"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
	"github.com/sheaf/sheaf/internal/view/bound"
	"github.com/sheaf/sheaf/store"
)

func TestAnImageComesBackValidAndLeavesTheProcessAlone(t *testing.T) {
	defer example.Releases()()
	ctx, environment := t.Context(), os.Environ()
	s, img := withOld(ctx), example.Must(random.Image(10_000, 3))
	added := example.Must(s.Add(ctx, img, "random"))
	back := example.Must(s.Image(ctx, added.String()))
	testkit.Check(t, validate.Image(back))

	// The open image holds the store, so a prune cannot take it away.
	brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	if _, err := s.Prune(brief, store.PruneOptions{All: true}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a prune beside an open image: %v", err)
	}
	testkit.Check(t, back.Close())
	if pruned := example.Must(s.Prune(ctx, store.PruneOptions{All: true})); len(pruned.Images) != 2 || !slices.Equal(environment, os.Environ()) {
		t.Errorf("pruned %+v, or the environment has changed", pruned)
	}
}

func TestThePolicyJudgesAnAddedImage(t *testing.T) {
	t.Chdir(t.TempDir())
	testkit.Check(t, os.WriteFile("policy.json", []byte(`{"default":[{"type":"reject"}]}`), 0o600))
	s := example.Must(store.Open("store", store.Options{Policy: "policy.json"}))
	if _, err := s.Add(t.Context(), example.Must(random.Image(100, 1)), "os"); !errors.Is(err, sheaf.ErrRefused) || len(example.Must(s.List(t.Context()))) > 0 {
		t.Errorf("got %v", err)
	}
}

func failure[T any](_ T, err error) error { return err }

func TestACancelledCallChangesNothing(t *testing.T) {
	defer example.Releases()()
	ctx, cancel := context.WithCancel(t.Context())
	s := withOld(ctx)
	cancel()
	defer testkit.Unchanged(t, ".")()
	for name, err := range map[string]error{
		"List":   failure(s.List(ctx)),
		"Add":    failure(s.Add(ctx, example.Must(random.Image(100, 1)))),
		"Pull":   failure(s.Pull(ctx, "oci-archive:new.tar")),
		"Image":  failure(s.Image(ctx, "os:1")),
		"Remove": failure(s.Remove(ctx, "os:1")),
		"Prune":  failure(s.Prune(ctx, store.PruneOptions{All: true})),
		"Mirror": failure(s.Mirror(ctx, store.MirrorOptions{Upstreams: []string{"127.0.0.1:1"}})),
	} {
		if !errors.Is(err, context.Canceled) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func newRegistry(t *testing.T) *registrytest.Server {
	registry := registrytest.Serve(t, registrytest.InMemory())
	registrytest.Isolate(t).Write(t, registrytest.Conf, fmt.Sprintf("[[registry]]\nlocation = %q\ninsecure = true", registry.Host))
	return registry
}

func TestWhatIsNotThereIsNotFound(t *testing.T) {
	defer example.Releases()()
	ctx, registry := t.Context(), newRegistry(t)
	registry.PutImage(t, "os", "1", testkit.Image{}.Build())
	for _, s := range []*store.Store{example.Must(store.Open("none", store.Options{})), withOld(ctx)} {
		for name, err := range map[string]error{
			"Image":        failure(s.Image(ctx, "absent")),
			"Remove":       failure(s.Remove(ctx, "absent")),
			"Pull, a file": failure(s.Pull(ctx, "./absent")),
			"Pull, a tag":  failure(s.Pull(ctx, registry.Host+"/os:absent")),
			"Pull, a name": failure(s.Pull(ctx, registry.Host+"/absent:1")),
		} {
			if !errors.Is(err, sheaf.ErrNotFound) {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}

func TestAddFollowsTheSettingsAsLoadDoes(t *testing.T) {
	defer example.Releases()()
	ctx := t.Context()
	s := withOld(ctx)
	testkit.Check(t, os.WriteFile("store/sheaf.toml", []byte("compact = true"), 0o600))
	img := example.Must(sheaf.OpenImage(ctx, "new.tar"))
	defer img.Close()
	example.Must(s.Add(ctx, img, "os:2"))
	if changed := example.Must(img.Manifest()).Layers[1].Digest.Hex; disk.Exists("store/blobs/sha256/"+changed) || !disk.Exists("store/parses/sha256/"+changed) {
		t.Error("the layer was not compacted")
	}
}

func TestABoundImageOpensByTheNameThatTheListGives(t *testing.T) {
	t.Chdir(t.TempDir())
	ctx, registry := t.Context(), newRegistry(t)
	app := registry.PutImage(t, "app", "1", testkit.Image{Layers: [][]byte{testkit.Tar(testkit.File("app", "app"))}}.Build())
	unit := testkit.Tar(testkit.File("app.container", "[Container]\nImage="+app), testkit.Symlink(bound.Dir+"/app.container", "/app.container"))
	s := example.Must(store.Open("store", store.Options{}))
	example.Must(s.Pull(ctx, registry.PutImage(t, "host", "1", testkit.Image{Layers: [][]byte{unit}}.Build())))
	img, err := s.Image(ctx, example.Must(s.List(ctx, app))[0].BoundNames[0])
	testkit.Check(t, err)
	testkit.Check(t, img.Close())
}

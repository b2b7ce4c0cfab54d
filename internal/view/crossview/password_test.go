package crossview

import (
	"os"
	"testing"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
	"github.com/sheaf/sheaf/internal/view/bound"
)

func TestAPasswordStaysWithItsRegistry(t *testing.T) {
	registrytest.Isolate(t)
	t.Setenv("SHEAF_CONFIG_DIRS", "")
	m := &machine{T: t, ctx: t.Context(), fs: &testkit.Filesystem{Dir: t.TempDir()}}
	m.useStore("store")
	defer m.Close()
	// Both registries would accept the password, so success at the other is a leak.
	home, other := registrytest.Serve(t, registrytest.InMemory()), registrytest.Serve(t, registrytest.InMemory())
	near := home.PutImage(t, "near", "1", testkit.Image{Layers: [][]byte{data(1, 9000)}}.Build())
	far := other.PutImage(t, "far", "1", testkit.Image{Layers: [][]byte{data(2, 90_000)}}.Build())
	host := home.PutImage(t, "host", "1", testkit.Image{Layers: [][]byte{testkit.Tar(
		testkit.File(bound.Dir+"/near.image", "[Image]\nImage="+near), testkit.File(bound.Dir+"/far.image", "[Image]\nImage="+far))}}.Build())
	home.Inject(registrytest.BasicLogin())
	other.Inject(registrytest.BasicLogin())
	opts := engine.PullOptions{OpenOptions: plainHTTP}
	opts.Registry.Credentials = registrytest.User + ":" + registrytest.Password
	testkit.WantError(t, must(m.Pull(m.ctx, image.ParseRef(host), opts)), "an image that it binds", far)
	if images, err := m.List(m.ctx); err != nil || len(images) != 2 {
		t.Fatalf("the store has %+v, %v; want the host and the image beside it", images, err)
	}

	other.Inject()
	m.ok(must(m.Pull(m.ctx, image.ParseRef(host), opts)))
	other.Inject(registrytest.BasicLogin())
	m.ok(os.Remove(m.largest("composefs/objects")))
	if checked, err := m.Fsck(m.ctx, true, opts.OpenOptions); err != nil || len(checked.Problems) == 0 {
		t.Errorf("the repair logged in to the other registry: %+v, %v", checked, err)
	}
	m.ok(must(m.Pull(m.ctx, image.ParseRef(far), opts)))
	testkit.WantError(t, must(m.Fsck(m.ctx, true, opts.OpenOptions)), engine.ErrWhoseLogin.Error())
}

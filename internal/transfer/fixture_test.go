package transfer

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/memory"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

const repository, fileSize = "fleet/os", 40_000

// release describes version n of a system. Its base never changes; in the next
// layer, each version rewrites 2 kB more of one file; the last names the version.
func release(n int) testkit.Image {
	program := testkit.Noise(2, fileSize)
	copy(program, testkit.Noise(3, 2000*n))
	return testkit.Image{Layers: [][]byte{
		testkit.Tar(testkit.File("usr/lib/base", testkit.Noise(1, fileSize))),
		testkit.Tar(testkit.File("usr/bin/program", program), testkit.File("usr/share/a", testkit.Noise(4, fileSize)), testkit.File("usr/share/b", testkit.Noise(5, fileSize))),
		testkit.Tar(testkit.File("etc/version", fmt.Sprint(n))),
	}}
}

func newClient(t *testing.T) *registry.Client {
	client := registry.NewClient(registry.Options{TLSVerify: new(false), Backoff: time.Microsecond})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func openRemote(ctx context.Context, client *registry.Client, name string, platform image.Platform, held image.BlobSource) (*image.Image, error) {
	remote, err := client.Poll(ctx, name, held)
	if err != nil {
		return nil, err
	}
	return remote.Image(ctx, platform, held)
}

func local(t *testing.T, b testkit.Built) *image.Image {
	t.Helper()
	img, err := image.Load(t.Context(), image.Blobs(b.Blobs), b.Descriptor)
	testkit.Check(t, err)
	return img
}

func publish(t *testing.T, name string, from ...string) []Published {
	t.Helper()
	return publishAs(t, delta.FormatOCIDelta, name, from...)
}

func publishAs(t *testing.T, format, name string, from ...string) []Published {
	t.Helper()
	return publishWith(t, format, delta.DenseOptions{}, name, from...)
}

func publishWith(t *testing.T, format string, dense delta.DenseOptions, name string, from ...string) []Published {
	t.Helper()
	client := newClient(t)
	var refs []image.Ref
	for _, text := range from {
		refs = append(refs, image.ParseRef(text))
	}
	published, err := Publish(t.Context(), client, name, PublishOptions{
		From: refs, Formats: []string{format}, Dense: dense, Scratch: image.Scratch{Dir: t.TempDir()},
		Open: openOld(client),
	})
	testkit.Check(t, err)
	return published
}

func openOld(client *registry.Client) func(context.Context, image.Ref, image.Platform) (Old, error) {
	return func(ctx context.Context, ref image.Ref, platform image.Platform) (Old, error) {
		img, err := openRemote(ctx, client, ref.String(), platform, nil)
		return Old{img, ref.String(), "registry"}, err
	}
}

// multiPlatform returns an index of images, with all their blobs.
func multiPlatform(images ...testkit.Image) testkit.Built {
	blobs, index := testkit.Blobs{}, v1.Index{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageIndex}
	for _, img := range images {
		b := img.Build()
		maps.Copy(blobs, b.Blobs)
		b.Descriptor.Platform = &v1.Platform{OS: "linux", Architecture: img.Arch}
		index.Manifests = append(index.Manifests, b.Descriptor)
	}
	return testkit.Built{Descriptor: blobs.Add(index.MediaType, testkit.JSON(index)), Blobs: blobs}
}

func on(arch string, img testkit.Image) testkit.Image {
	img.Arch = arch
	return img
}

// A device is a store, and the messages that its pulls have printed.
type device struct {
	*store.Store
	t        *testing.T
	platform image.Platform

	mu   sync.Mutex
	said strings.Builder
}

// newDevice returns a device that has pulled the images of these names.
func newDevice(t *testing.T, names ...string) *device {
	t.Helper()
	return newDeviceWith(t, nil, names...)
}

func newDeviceWith(t *testing.T, budget *memory.Budget, names ...string) *device {
	t.Helper()
	s, err := store.Open(t.Context(), filepath.Join(t.TempDir(), "store"), store.Options{Create: true, Memory: budget})
	testkit.Check(t, err)
	t.Cleanup(func() { _ = s.Close() })
	d := &device{Store: s, t: t}
	for _, name := range names {
		d.mustPull(name, RouteLayers)
	}
	return d
}

func (d *device) Message(_ progress.Level, text string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	fmt.Fprintln(&d.said, text)
}

type reporter struct{ *device }

func (reporter) Start(string, int64) progress.Task {
	return progress.Start(context.Background(), "", 0)
}
func (reporter) Close() {}

func (d *device) wantSaid(parts ...string) {
	d.t.Helper()
	testkit.WantError(d.t, fmt.Errorf("%s", &d.said), parts...)
}

func (d *device) pull(name string, opts PullOptions) (Pulled, error) {
	return d.pullUntil(d.t.Context(), name, opts)
}

func (d *device) pullUntil(ctx context.Context, name string, opts PullOptions) (Pulled, error) {
	ctx = progress.With(ctx, reporter{d})
	img, err := openRemote(ctx, newClient(d.t), name, d.platform, d.Store)
	if err != nil {
		return Pulled{}, err
	}
	defer img.Close()
	opts.Add.Names = img.Names
	if !opts.Gate.DemandsSignature() {
		opts.Gate = requiring(d.t).Gate
	}
	return Pull(ctx, d.Store, img, img.Source.BlobSource.(*registry.Remote), opts)
}

func (d *device) mustPull(name string, want Route) Pulled {
	d.t.Helper()
	pulled, err := d.pull(name, PullOptions{})
	testkit.Check(d.t, err)
	if pulled.Route != want {
		d.t.Fatalf("pulled %s by %q, want %q\n%s", name, pulled.Route, want, &d.said)
	}
	return pulled
}

// wantImage fails unless name is b, and every byte of it can be read back.
func (d *device) wantImage(name string, b testkit.Built) *image.Image {
	d.t.Helper()
	img, err := d.Image(d.t.Context(), name)
	testkit.Check(d.t, err)
	if img.Digest() != b.Descriptor.Digest {
		d.t.Fatalf("%s is %s, want %s", name, img.Digest(), b.Descriptor.Digest)
	}
	for _, l := range img.Layers {
		r, err := img.OpenTar(d.t.Context(), l)
		testkit.Check(d.t, err)
		_, err = io.Copy(io.Discard, r)
		testkit.Check(d.t, err)
		testkit.Check(d.t, r.Close())
	}
	for _, blob := range img.Loose {
		data, err := image.ReadBlob(d.t.Context(), d.Store, blob, 1<<20)
		if err != nil || !bytes.Equal(data, b.Blobs[blob.Digest]) {
			d.t.Fatalf("loose blob %s: %v", blob.Digest, err)
		}
	}
	if left, _ := os.ReadDir(d.Path(".sheaf/downloads")); len(left) > 0 {
		d.t.Errorf("downloads were left behind: %v", left)
	}
	return img
}

func (d *device) unchanged() func() { return testkit.Unchanged(d.t, d.Dir()) }

// releases puts versions 1 to n into a registry. Index 0 is unused.
func releases(t *testing.T, s *rt.Server, n int) (names []string, built []testkit.Built) {
	names, built = make([]string, n+1), make([]testkit.Built, n+1)
	for i := 1; i <= n; i++ {
		built[i] = release(i).Build()
		names[i] = s.PutImage(t, repository, fmt.Sprint("v", i), built[i])
	}
	return names, built
}

func inMemory(t *testing.T) *rt.Server {
	rt.Isolate(t)
	return rt.Serve(t, rt.InMemory())
}

// eachRegistry runs a test against both kinds of registry.
func eachRegistry(t *testing.T, test func(*testing.T, *rt.Server)) {
	rt.Isolate(t)
	rt.Each(t, test)
}

func wantNoRequest(t *testing.T, s *rt.Server, parts ...string) {
	t.Helper()
	if got := s.Requests(parts...); len(got) > 0 {
		t.Errorf("unwanted requests: %q", got)
	}
}

func wantSentAtMost(t *testing.T, s *rt.Server, most int64) {
	t.Helper()
	if s.Sent() > most {
		t.Errorf("the registry sent %d bytes, want at most %d: %q", s.Sent(), most, s.Requests())
	}
}

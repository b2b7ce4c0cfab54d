package vm

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/initramfs"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
)

var small = Hardware{CPUs: 1, MemoryMiB: 128, DiskBytes: 64 << 20, Network: NoNetwork}

// looseFiles stands in for the store.
type looseFiles string

func (dir looseFiles) Tree(ctx context.Context, img *image.Image) (*tree.Tree, error) {
	return img.Tree(ctx, image.Scratch{Dir: string(dir)})
}

func (dir looseFiles) BlobPath(d digest.Digest) string {
	return filepath.Join(string(dir), d.Encoded())
}

func (dir looseFiles) Lower(_ context.Context, manifest digest.Digest, _ bool) (string, error) {
	return dir.BlobPath(manifest), os.WriteFile(dir.BlobPath(manifest), make([]byte, 4096), 0o600)
}

type fixture struct {
	*Manager
	t *testing.T
}

// newFixture has a store whose path is awkward for QEMU's options and too long
// for a socket. It leaves formatting to the guest, which needs no peer.
func newFixture(t *testing.T) fixture {
	return fixtureIn(t, filepath.Join(t.TempDir(), "a,b=c: "+strings.Repeat("long", 30)))
}

func fixtureIn(t *testing.T, dir string) fixture {
	t.Setenv(initramfs.InitVariable, testkit.FakeInit(t))
	t.Setenv(formatterVariable, "")
	testkit.Check(t, os.MkdirAll(dir, 0o755))
	return fixture{&Manager{Dir: dir, Images: looseFiles(t.TempDir()), Scratch: image.Scratch{Dir: dir}}, t}
}

func (f fixture) build(spec testkit.Image, files ...testkit.Entry) *image.Image {
	spec.Layers = [][]byte{testkit.Tar(append([]testkit.Entry{testkit.File("sbin/mkfs.ext4", "x")}, files...)...)}
	built := spec.Build()
	for _, blob := range spec.Loose {
		testkit.Check(f.t, os.WriteFile(f.Images.BlobPath(digest.FromBytes(blob)), blob, 0o600))
	}
	img, err := image.Load(f.t.Context(), image.Blobs(built.Blobs), built.Descriptor)
	testkit.Check(f.t, err)
	f.t.Cleanup(func() { _ = img.Close() })
	return img
}

func (f fixture) bootable(more ...testkit.Entry) *image.Image {
	return f.build(testkit.Image{}, append(testkit.BootFiles(), more...)...)
}

func (f fixture) make(name string, img *image.Image) {
	f.t.Helper()
	_, err := f.Create(f.t.Context(), name, img, small, "")
	testkit.Check(f.t, err)
}

// scribble writes to a VM's disk, as its guest would.
func (f fixture) scribble(name, text string) {
	upper, err := os.OpenFile(f.upperPath(name), os.O_WRONLY, 0)
	testkit.Check(f.t, err)
	defer upper.Close()
	_, err = upper.WriteAt([]byte(text), 1<<20)
	testkit.Check(f.t, err)
}

// scribbled reads that back.
func (f fixture) scribbled(name string) string {
	upper, err := os.Open(f.upperPath(name))
	testkit.Check(f.t, err)
	defer upper.Close()
	text := make([]byte, 64)
	_, err = upper.ReadAt(text, 1<<20)
	testkit.Check(f.t, err)
	return strings.TrimRight(string(text), "\x00")
}

func (f fixture) read(name, file string) string {
	data, err := os.ReadFile(filepath.Join(f.instanceDir(name), file))
	testkit.Check(f.t, err)
	return string(data)
}

// files lists what the store has of VMs and snapshots.
func (f fixture) files() (paths []string) {
	testkit.Check(f.t, fs.WalkDir(os.DirFS(f.Dir), ".", func(path string, _ fs.DirEntry, err error) error {
		if strings.Contains(path, "/") && filepath.Base(path) != ".lock" {
			paths = append(paths, path)
		}
		return err
	}))
	return paths
}

// pinned lists the pins as "kind name" words.
func (f fixture) pinned() string {
	pins, err := f.Pins()
	testkit.Check(f.t, err)
	var owners []string
	for _, pin := range pins {
		owners = append(owners, strings.ReplaceAll(pin.Holder, `"`, ""))
	}
	return strings.Join(owners, ", ")
}

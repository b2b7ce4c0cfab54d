package build_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/build"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/initramfs"
	"github.com/sheaf/sheaf/internal/testkit"
)

func forVM(t *testing.T, compression build.Compression, files ...testkit.Entry) (*image.Image, error) {
	t.Setenv(initramfs.InitVariable, testkit.FakeInit(t))
	built := testkit.Image{
		Layers: [][]byte{testkit.Tar(files...)}, LayerType: image.MediaTypeDockerLayer, Annotations: map[string]string{"kept": "yes"},
	}.Build()
	img, err := image.Load(t.Context(), image.Blobs(built.Blobs), built.Descriptor)
	testkit.Check(t, err)
	if img, err = build.ForVM(t.Context(), img, compression, t.TempDir(), image.Scratch{Dir: t.TempDir()}); err == nil {
		t.Cleanup(func() { testkit.Check(t, img.Close()) })
	}
	return img, err
}

func shipped(t *testing.T, img *image.Image, annotation string) []byte {
	desc := v1.Descriptor{Digest: digest.Digest(img.Manifest.Annotations[annotation]), Size: image.UnknownSize}
	blob, err := image.ReadBlob(t.Context(), img.Source, desc, 64<<20)
	testkit.Check(t, err)
	return blob
}

func TestShippedRootIsTheImageToTheKernel(t *testing.T) {
	testkit.NeedRoot(t)
	testkit.Need(t, "mkfs.erofs", "unshare")
	private := testkit.File("srv/private", strings.Repeat("text ", 1<<18)).Owner(1234, 99).Perm(0o4700).Xattr("user.note", "hi")
	private.ModTime = time.Unix(1700000000, 0)
	files := append(testkit.BootFiles(), private, testkit.Hardlink("srv/again", "srv/private"))
	sizes := map[build.Compression]int{}
	for _, compression := range []build.Compression{build.Uncompressed, build.LZ4} {
		img, err := forVM(t, compression, files...)
		testkit.Check(t, err)
		if again, _ := forVM(t, compression, files...); again.Digest() != img.Digest() {
			t.Errorf("%s: equal layers gave another image", compression)
		}
		if !bytes.Equal(shipped(t, img, image.AnnotationKernel), testkit.FakeKernel(testkit.KernelVersion)) ||
			!bytes.Contains(shipped(t, img, image.AnnotationInitrd), []byte("erofs.ko")) ||
			img.Manifest.Annotations["kept"] != "yes" || img.Layers[0].MediaType != v1.MediaTypeImageLayerGzip {
			t.Errorf("%s: the manifest is %s", compression, img.RawManifest)
		}
		root, file := shipped(t, img, image.AnnotationEROFS), filepath.Join(t.TempDir(), "root")
		sizes[compression] = len(root)
		testkit.Check(t, os.WriteFile(file, root, 0o600))
		got := testkit.Run(t, "unshare", "--mount", "sh", "-c",
			`mount -t erofs -o loop,ro "$0" "$1" && cd "$1" && stat -c '%u:%g %a %h %Y' srv/private && stat -c %Y sbin/init && sha256sum < srv/again`, file, t.TempDir())
		if want := "1234:99 4700 2 1700000000\n0\n" + digest.FromBytes(private.Body).Encoded() + "  -\n"; got != want {
			t.Errorf("%s: the kernel sees %q, want %q", compression, got, want)
		}
	}
	if sizes[build.LZ4] > sizes[build.Uncompressed]/4 {
		t.Errorf("the roots have %v bytes", sizes)
	}
}

func TestImageThatCannotBootIsNotMadeForVMs(t *testing.T) {
	files := testkit.BootFiles()
	_, err := forVM(t, build.Uncompressed, files[1:]...)
	testkit.WantError(t, err, "no kernel", "a VM needs one")
	_, err = forVM(t, build.Uncompressed, files[:len(files)-1]...)
	testkit.WantError(t, err, "no init")
}

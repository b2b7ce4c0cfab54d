package image_test

import (
	"bytes"
	"context"
	"io"
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

// rich is an image with a loose blob and an attachment.
func rich(t *testing.T, compress func([]byte) []byte) *image.Image {
	built := tk.Image{
		Layers: [][]byte{tk.Tar(tk.File("a", bytes.Repeat([]byte("text"), 999)))}, Loose: [][]byte{[]byte("kernel")}, Compress: compress,
		Annotations: map[string]string{image.AnnotationKernel: string(digest.FromString("kernel"))},
	}.Build()
	img, err := image.Load(t.Context(), image.Blobs(built.Blobs), built.Descriptor)
	tk.Check(t, err)
	signature := tk.Image{Layers: [][]byte{[]byte("payload")}}.Build()
	img.AttachUnread(image.Blobs(signature.Blobs), []v1.Descriptor{signature.Descriptor})
	return img
}

func TestSkopeoReadsWhatIsWritten(t *testing.T) {
	tk.Need(t, "skopeo")
	img, dir := rich(t, nil), t.TempDir()
	for _, transport := range []image.Transport{image.OCIArchive, image.OCILayout, image.DockerArchive} {
		dest := image.Ref{Transport: transport, Location: dir + "/" + string(transport)}
		written, err := image.Write(t.Context(), img, dest, image.WriteOptions{Name: "example.com/os", Scratch: image.Scratch{Dir: dir}})
		tk.Check(t, err)
		tk.Run(t, "skopeo", "--insecure-policy", "--tmpdir", dir, "copy", "-q", dest.String(), "dir:"+dest.Location+".copy")
		if manifest, _ := os.ReadFile(dest.Location + ".copy/manifest.json"); transport != image.DockerArchive && !bytes.Equal(manifest, img.RawManifest) {
			t.Errorf("%s: skopeo read the manifest %s", transport, manifest)
		}
		back, err := open(t, dest.Location, "example.com/os", "")
		tk.Check(t, err)
		kernel, err := image.ReadBlob(t.Context(), back.Source, back.Loose[0], 100)
		if err != nil || written != img.Digest() || string(kernel) != "kernel" || len(back.AttachmentList()) != 1 {
			t.Errorf("%s: digest %s, kernel %q, %d attachments, %v", transport, written, kernel, len(back.AttachmentList()), err)
		}
	}
}

// tarsOnly is a source that has lost its compressed layers.
type tarsOnly struct{ whole *image.Image }

func (s tarsOnly) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	if desc.Digest == s.whole.Layers[0].Digest {
		return nil, image.NoBlob(desc.Digest)
	}
	return s.whole.Source.Blob(ctx, desc)
}

func TestMissingBlobsAreMadeAgain(t *testing.T) {
	for changes, compress := range map[bool]func([]byte) []byte{true: tk.Zstd, false: slices.Clone[[]byte]} {
		img, dir := rich(t, compress), t.TempDir()
		defer img.Close()
		whole := rich(t, compress)
		img.Source = image.Source{BlobSource: tarsOnly{whole}, Tar: whole.OpenTar}
		written, err := image.Write(t.Context(), img, image.Ref{Location: dir + "/out"}, image.WriteOptions{Scratch: image.Scratch{Dir: dir}})
		tk.Check(t, err)
		back, err := open(t, dir+"/out", "", "")
		tk.Check(t, err)
		if back.Digest() != written || (written != img.Digest()) != changes || back.ID() != img.ID() || (len(back.AttachmentList()) == 0) != changes || len(back.Loose) != 1 {
			t.Errorf("digest %s → %s, %d attachments", img.Digest(), written, len(back.AttachmentList()))
		}
	}
}

func TestAFailedWriteLeavesNothing(t *testing.T) {
	img, dir := rich(t, nil), t.TempDir()
	img.Source.BlobSource.(image.Blobs)[img.Loose[0].Digest] = []byte("KERNEL")
	sample("old", "").WriteArchive(t, dir+"/archive")
	sample("old", "").WriteLayout(t, dir+"/layout")
	before := tk.Snapshot(t, dir)
	for _, dest := range []string{dir + "/archive", dir + "/new", "oci:" + dir + "/layout", "oci:" + dir + "/new"} {
		_, err := image.Write(t.Context(), img, image.ParseRef(dest), image.WriteOptions{Scratch: image.Scratch{Dir: dir}})
		tk.WantError(t, err, "does not match")
		if entries, _ := os.ReadDir(dir); len(entries) != 2 || !maps.Equal(before, tk.Snapshot(t, dir)) {
			t.Fatalf("%s: the directory changed", dest)
		}
	}
}

func TestALayoutKeepsItsOtherImages(t *testing.T) {
	img, old := rich(t, nil), sample("old", "")
	dir := old.WriteLayout(t, t.TempDir())
	for range 2 {
		_, err := image.Write(t.Context(), img, image.ParseRef("oci:"+dir+":new"), image.WriteOptions{})
		tk.Check(t, err)
	}
	for name, want := range map[string]digest.Digest{"old": old.Descriptor.Digest, "new": img.Digest(), "@1": img.Digest()} {
		if got, err := open(t, dir, name, ""); err != nil || got.Digest() != want {
			t.Errorf("%s: %v, %v", name, got, err)
		}
	}
	_, err := open(t, dir, "@2", "")
	tk.WantError(t, err, "it has: old, new")
}

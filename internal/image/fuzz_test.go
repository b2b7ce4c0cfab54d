package image_test

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

func FuzzArchive(f *testing.F) {
	built := tk.Image{Name: "os", Layers: [][]byte{{}}}.Build()
	f.Add(tk.Tar(tk.LayoutEntries(built.Blobs, built.Descriptor)...))
	f.Add(tk.Tar(tk.File("c", built.Blobs[built.Manifest.Config.Digest]), tk.File("l", ""), tk.Symlink("s", "l"), tk.File("manifest.json", `[{"Config":"c","Layers":["s"]}]`)))
	scratch := image.Scratch{Dir: f.TempDir(), Jobs: 1}
	path := scratch.Dir + "/archive"
	f.Fuzz(func(t *testing.T, archive []byte) {
		tk.Check(t, os.WriteFile(path, archive, 0o644))
		img, err := image.Open(t.Context(), image.Ref{Location: path}, image.Platform{}, scratch)
		if err != nil {
			return
		}
		defer img.Close()
		for _, l := range img.Layers {
			if r, err := img.OpenTar(t.Context(), l); err == nil {
				if data, err := io.ReadAll(r); r.Close() == nil && err == nil && digest.FromBytes(data) != l.DiffID {
					t.Fatal("a layer passed with the wrong content")
				}
			}
		}
	})
}

// FuzzDocuments reaches what the digests in an archive keep a fuzzer from: it
// gives the manifest the config's digest, and the index the manifest's.
func FuzzDocuments(f *testing.F) {
	built := tk.Image{Name: "os", Layers: [][]byte{{}}, Annotations: map[string]string{image.AnnotationKernel: string(digest.FromString(""))}}.Build()
	config := built.Manifest.Config
	f.Add(`{"schemaVersion":2,"manifests":[{"digest":CHILD,"platform":{"os":"linux","architecture":"arm","variant":"v6"}}]}`,
		`{"schemaVersion":2,"config":{"mediaType":"`+config.MediaType+`","digest":CHILD},"layers":`+string(tk.JSON(built.Manifest.Layers))+
			`,"annotations":`+string(tk.JSON(built.Manifest.Annotations))+`}`, string(built.Blobs[config.Digest]))
	f.Fuzz(func(t *testing.T, index, manifest, config string) {
		blobs := image.Blobs{}
		top := blobs.Add("", []byte(config))
		for _, parent := range []string{manifest, index} {
			top = blobs.Add("", []byte(strings.ReplaceAll(parent, "CHILD", fmt.Sprintf(`%q,"size":%d`, top.Digest, top.Size))))
		}
		img, err := image.Select(t.Context(), blobs, []v1.Descriptor{top}, "", image.Platform{})
		if err != nil {
			return
		}
		// These become parts of paths.
		digests := slices.Clone(img.Config.RootFS.DiffIDs)
		for _, desc := range slices.Concat(img.Manifest.Layers, img.Loose, []v1.Descriptor{img.Manifest.Config}) {
			digests = append(digests, desc.Digest)
		}
		for _, d := range digests {
			tk.Check(t, image.CheckDigest(d))
		}
	})
}

func FuzzNames(f *testing.F) {
	for _, seed := range []string{"oci:dir:os:1", "docker://[::1]:5000/a@sha256:00", "linux/arm/v7", "example.com/os:1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if ref := image.ParseRef(text); strings.TrimSuffix(ref.String(), ":") != strings.TrimSuffix(text, ":") {
			t.Errorf("%q is read as %q", text, ref)
		}
		if p, err := image.ParsePlatform(text); err == nil {
			if again, err := image.ParsePlatform(p.String()); err != nil || again != p {
				t.Errorf("%q is read as %q, and that as %q, %v", text, p, again, err)
			}
		}
		if image.CheckName(text) == nil && (!filepath.IsLocal(text) || strings.ContainsAny(text, " \n\x00\x1b,=")) {
			t.Errorf("%q passes for a name", text)
		}
	})
}

package image_test

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/ulikunitz/xz"

	"github.com/sheaf/sheaf/internal/image"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

func sample(name, arch string) tk.Built {
	return tk.Image{Name: name, Arch: arch, Layers: [][]byte{tk.Tar(tk.File("base", tk.Noise(1, 3000))), tk.Tar(tk.File("id", name+arch))}}.Build()
}

func writeFile(t testing.TB, data []byte) string {
	path := filepath.Join(t.TempDir(), "archive")
	tk.Check(t, os.WriteFile(path, data, 0o644))
	return path
}

// open opens an image and reads all of it.
func open(t testing.TB, path, name, platform string) (*image.Image, error) {
	p, err := image.ParsePlatform(platform)
	tk.Check(t, err)
	scratch := image.Scratch{Dir: t.TempDir()}
	img, err := image.Open(context.Background(), image.Ref{Transport: image.OCIArchive, Location: path, Name: name}, p, scratch)
	if err != nil {
		return nil, err
	}
	t.Cleanup(func() { _ = img.Close() })
	_, err = img.Tree(context.Background(), scratch)
	return img, err
}

func TestHowAnArchiveComesDoesNotMatter(t *testing.T) {
	built := sample("os", "amd64")
	entries := tk.LayoutEntries(built.Blobs, built.Descriptor)
	plain := tk.Tar(entries...)
	var xzed bytes.Buffer
	w, err := xz.NewWriter(&xzed)
	tk.Check(t, err)
	_, _ = w.Write(plain)
	tk.Check(t, w.Close())
	edited := slices.Clone(entries)
	edited[1].Body = []byte("\xef\xbb\xbf" + strings.Replace(string(edited[1].Body), ",", ",\r\n", 1))
	for i := range entries {
		entries[i].Name = "./" + entries[i].Name
	}
	slices.Reverse(entries)

	pipe := filepath.Join(t.TempDir(), "pipe")
	tk.Check(t, syscall.Mkfifo(pipe, 0o600))
	go func() { _ = os.WriteFile(pipe, tk.Gzip(plain), 0o600) }()
	for name, path := range map[string]string{
		"plain": writeFile(t, plain), "gzip": writeFile(t, tk.Gzip(plain)), "zstd": writeFile(t, tk.Zstd(plain)), "xz": writeFile(t, xzed.Bytes()),
		"reversed": writeFile(t, tk.Tar(entries...)), "BOM and CRLF": writeFile(t, tk.Tar(edited...)), "pipe": pipe,
		"directory": built.WriteLayout(t, t.TempDir()),
	} {
		if img, err := open(t, path, "", ""); err != nil || img.Digest() != built.Descriptor.Digest || img.String() != "os" {
			t.Errorf("%s: %v, %v", name, img, err)
		}
	}
}

func TestChoosingAnImage(t *testing.T) {
	blobs := tk.Blobs{}
	entry := func(name, arch, variant string) v1.Descriptor {
		built := sample(name+variant, arch)
		maps.Copy(blobs, built.Blobs)
		return image.IndexEntry(built.Descriptor, name, nil)
	}
	on := func(arch, variant string) v1.Descriptor {
		d := entry("", arch, variant)
		d.Platform = &v1.Platform{OS: "linux", Architecture: arch, Variant: variant}
		return d
	}
	index := func(mediaType string, entries ...v1.Descriptor) v1.Descriptor {
		return blobs.Add(mediaType, tk.JSON(v1.Index{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: mediaType, Manifests: entries}))
	}
	attestation := entry("", "unknown", "")
	attestation.Platform = &v1.Platform{OS: "unknown", Architecture: "unknown"}
	absent := v1.Descriptor{MediaType: v1.MediaTypeImageManifest, Digest: digest.FromString("absent"), Size: 6, Platform: &v1.Platform{OS: "linux", Architecture: "s390x"}}
	all := []v1.Descriptor{attestation, on("arm64", "v8"), on("arm", "v6"), on("arm", "v7"), on("amd64", "v3"), on("amd64", ""), absent}
	a, b := entry("a:1", "amd64", ""), entry("localhost/b:latest", "amd64", "")
	deep := a
	for range 9 {
		deep = index(v1.MediaTypeImageIndex, deep)
	}
	wide := a
	for range 5 {
		wide = index(v1.MediaTypeImageIndex, slices.Repeat([]v1.Descriptor{wide}, 10)...)
	}

	for title, c := range map[string]struct {
		entries        []v1.Descriptor
		name, platform string
		want           v1.Descriptor
		err            string
	}{
		"flat":                {entries: all, platform: "linux/arm64", want: all[1]},
		"nested":              {entries: []v1.Descriptor{index(v1.MediaTypeImageIndex, index(image.MediaTypeDockerList, all...))}, platform: "linux/x86_64", want: all[5]},
		"variant":             {entries: all, platform: "linux/arm/v6", want: all[2]},
		"default variant":     {entries: all, platform: "linux/arm", want: all[3]},
		"older variant":       {entries: all, platform: "linux/amd64/v2", want: all[5]},
		"no such platform":    {entries: all, platform: "linux/riscv64", err: "(linux/arm/v6)"},
		"platform not saved":  {entries: all, platform: "linux/s390x", err: "is missing"},
		"the only one":        {entries: []v1.Descriptor{attestation, on("riscv64", "")}, want: on("riscv64", "")},
		"not the one asked":   {entries: []v1.Descriptor{a}, platform: "linux/arm64", err: "no image for linux/arm64"},
		"by name":             {entries: []v1.Descriptor{a, b}, name: "b", want: b},
		"by position":         {entries: []v1.Descriptor{a, b}, name: "@1", want: b},
		"by digest":           {entries: []v1.Descriptor{a, b}, name: "@" + string(a.Digest), want: a},
		"one under two names": {entries: []v1.Descriptor{a, image.IndexEntry(a, "again", nil)}, want: a},
		"ambiguous":           {entries: []v1.Descriptor{a, b}, platform: "linux/amd64", err: "a:1 (linux/amd64), localhost/b:latest (linux/amd64)"},
		"no such name":        {entries: []v1.Descriptor{a, b}, name: "c", err: `no image named "c"; it has: a:1, localhost/b:latest`},
		"empty":               {err: "holds no image"},
		"too deep":            {entries: []v1.Descriptor{deep}, err: "limit of 8 levels"},
		"too wide":            {entries: []v1.Descriptor{wide}, err: "limit of 10000 manifests"},
	} {
		t.Run(title, func(t *testing.T) {
			img, err := open(t, writeFile(t, tk.Tar(tk.LayoutEntries(blobs, c.entries...)...)), c.name, c.platform)
			if c.err != "" {
				tk.WantError(t, err, c.err)
			} else if err != nil || img.Digest() != c.want.Digest {
				t.Fatalf("chose %v, %v", img, err)
			}
		})
	}
}

func TestDockerSave(t *testing.T) {
	layer := tk.Tar(tk.File("a", "x"))
	built := tk.Image{Layers: [][]byte{layer, layer, tk.Tar(tk.File("b", "y"))}}.Build()
	old := []tk.Entry{
		tk.Symlink("2/layer.tar", "../1/layer.tar"), tk.File("1/layer.tar", layer), tk.File("3/layer.tar", built.Blobs[built.Manifest.Layers[2].Digest]),
		tk.File("config.json", built.Blobs[built.Manifest.Config.Digest]),
		tk.File("manifest.json", `[{"Config":"config.json","RepoTags":["os:1","os:latest"],"Layers":["1/layer.tar","2/layer.tar","3/layer.tar"]}]`),
	}
	built.Descriptor.Annotations = map[string]string{"io.containerd.image.name": "docker.io/library/os:1", v1.AnnotationRefName: "1"}
	for want, entries := range map[string][]tk.Entry{"os:1 os:latest": old, "docker.io/library/os:1": tk.LayoutEntries(built.Blobs, built.Descriptor)} {
		img, err := open(t, writeFile(t, tk.Tar(entries...)), "", "")
		if err != nil || img.ID() != built.Manifest.Config.Digest || strings.Join(img.Names, " ") != want {
			t.Errorf("%s: %v, %v", want, img, err)
		}
	}
	old[0].Linkname = "../../../../etc/passwd"
	_, err := open(t, writeFile(t, tk.Tar(old...)), "", "")
	tk.WantError(t, err, `"2/layer.tar"`, "does not exist")
}

func TestWhatSkopeoWrites(t *testing.T) {
	tk.Need(t, "skopeo")
	built, dir := sample("os", ""), t.TempDir()
	source := "oci-archive:" + built.WriteArchive(t, dir+"/in")
	for i, args := range [][]string{
		{"docker-archive:%s:example.com/os:1"}, {"--format", "v2s2", "oci:%s:os"}, {"--dest-compress-format", "zstd", "--dest-compress", "oci-archive:%s"},
	} {
		path := fmt.Sprint(dir, "/", i)
		args[len(args)-1] = fmt.Sprintf(args[len(args)-1], path)
		tk.Run(t, "skopeo", append([]string{"--insecure-policy", "--tmpdir", dir, "copy", "-q", source}, args...)...)
		if img, err := open(t, path, "", ""); err != nil || !slices.Equal(img.Config.RootFS.DiffIDs, built.DiffIDs) {
			t.Errorf("%s: %v", args, err)
		}
	}
}

func TestBadArchives(t *testing.T) {
	built := sample("os", "amd64")
	whole := tk.Tar(tk.LayoutEntries(built.Blobs, built.Descriptor)...)
	with := func(change func(*v1.Manifest, tk.Blobs)) []byte {
		b := sample("os", "amd64")
		change(&b.Manifest, b.Blobs)
		return tk.Tar(tk.LayoutEntries(b.Blobs, b.Blobs.Add(v1.MediaTypeImageManifest, tk.JSON(b.Manifest)))...)
	}
	for want, archive := range map[string][]byte{
		"not a tar stream":       []byte("hello"),
		"no index.json":          tk.Tar(tk.File("etc/issue", "a root filesystem")),
		"is truncated":           whole[:len(whole)/2],
		"gzip data is truncated": tk.Gzip(whole)[:2000],
		"parse index":            tk.Tar(tk.File("index.json", "{")),
		"it is a delta, not an image": with(func(m *v1.Manifest, _ tk.Blobs) {
			m.Config.MediaType, m.ArtifactType = v1.MediaTypeEmptyJSON, "application/vnd.sheaf.delta.v1"
		}),
		`type "application/helm"`:    with(func(m *v1.Manifest, _ tk.Blobs) { m.Config.MediaType = "application/helm" }),
		"obsolete schema 1":          with(func(m *v1.Manifest, _ tk.Blobs) { m.SchemaVersion = 1 }),
		"but the config has 2":       with(func(m *v1.Manifest, _ tk.Blobs) { m.Layers = m.Layers[:1] }),
		"not a sha256 digest":        with(func(m *v1.Manifest, _ tk.Blobs) { m.Layers[0].Digest = "sha256:../../etc/passwd" }),
		"impossible size":            with(func(m *v1.Manifest, _ tk.Blobs) { m.Layers[0].Size = -1 }),
		"limit of 4096":              with(func(m *v1.Manifest, _ tk.Blobs) { m.Layers = slices.Repeat(m.Layers, 2049) }),
		"limit of 4 MiB":             with(func(m *v1.Manifest, _ tk.Blobs) { m.Annotations = map[string]string{"a": strings.Repeat("a", 4<<20)} }),
		"limit of 16 MiB":            with(func(m *v1.Manifest, _ tk.Blobs) { m.Config.Size = 1 << 30 }),
		"does not match its content": with(func(m *v1.Manifest, b tk.Blobs) { b[m.Config.Digest][5] ^= 1 }),
		"annotation io.shed.kernel": with(func(m *v1.Manifest, _ tk.Blobs) {
			m.Annotations = map[string]string{image.AnnotationKernel: "/etc/shadow"}
		}),
	} {
		_, err := open(t, writeFile(t, archive), "", "")
		tk.WantError(t, err, want)
	}
}

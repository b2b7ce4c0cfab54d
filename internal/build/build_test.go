package build_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/build"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/view/podman"
)

func write(t *testing.T, path, content string) string {
	testkit.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	testkit.Check(t, os.WriteFile(path, []byte(content), 0o755))
	return filepath.Dir(path)
}

func run(ctx context.Context, t *testing.T, r build.Recipe) (*image.Image, error) {
	r, err := r.Resolve()
	if err != nil {
		return nil, err
	}
	work := filepath.Join(t.TempDir(), "a:b")
	testkit.Check(t, os.Mkdir(work, 0o700))
	return build.Run(ctx, r, work, image.Scratch{Dir: work})
}

func fileOf(t *testing.T, img *image.Image, name string) string {
	files, err := img.Tree(t.Context(), image.Scratch{Dir: t.TempDir()})
	testkit.Check(t, err)
	content, err := files.ReadFile(name, 64<<20)
	testkit.Check(t, err)
	return string(content)
}

// ownStorage keeps the real builders, which get no flags from a test, inside dir.
func ownStorage(t *testing.T, dir string) {
	testkit.Need(t, "buildah")
	testkit.NewPodman(t, dir)
	write(t, dir+"/containers.conf", fmt.Sprintf(
		"[engine]\nruntime='runc'\ncgroup_manager='cgroupfs'\nevents_logger='none'\ntmp_dir=%q\n[network]\nnetwork_config_dir=%q\n", dir+"/tmp", dir+"/net"))
	t.Setenv("CONTAINERS_CONF", dir+"/containers.conf")
}

func TestLongRealBuildersAreImportedByReflink(t *testing.T) {
	if !podman.Built {
		t.Skip("this build cannot read containers-storage")
	}
	xfs := testkit.LoopFS(t, "xfs", 400<<20).Dir
	ownStorage(t, xfs+"/containers")
	st, err := store.Open(t.Context(), xfs+"/store", store.Options{Create: true})
	testkit.Check(t, err)
	defer st.Close()
	free := func() int64 {
		testkit.Check(t, disk.SyncFS(xfs))
		bytes, err := disk.FreeSpace(xfs)
		testkit.Check(t, err)
		return bytes
	}
	for i, builder := range []build.Builder{build.Buildah, build.Podman} {
		const size = 8 << 20
		dir, payload := t.TempDir(), string(testkit.Noise(uint64(i), size))
		write(t, dir+"/payload", payload)
		write(t, dir+"/Dockerfile", "FROM scratch\nARG TO\nCOPY payload $TO\n")
		img, err := run(t.Context(), t, build.Recipe{Builder: builder, Context: dir, Args: []string{"--build-arg=TO=/data"}})
		testkit.Check(t, err)
		img, err = build.Compress(t.Context(), img, compression.Gzip, image.Scratch{Dir: dir})
		testkit.Check(t, err)
		if l := img.Layers[0]; !l.IsCompressed() || !strings.HasSuffix(l.MediaType, "gzip") {
			t.Errorf("%s's layer is %+v", builder, l)
		}
		before := free()
		_, err = st.Add(t.Context(), trust.BuiltHere(img), store.AddOptions{Names: []string{"built"}})
		testkit.Check(t, err)
		testkit.Check(t, img.Close())
		if spent := before - free(); spent > size/4 {
			t.Errorf("importing from %s took %d bytes", builder, spent)
		}
		stored, err := st.Image(t.Context(), "built")
		testkit.Check(t, err)
		if fileOf(t, stored, "data") != payload {
			t.Errorf("%s's image lost its file", builder)
		}
	}
}

// This is the way of a rootless build, whose storage cannot be read in place.
func TestLongRealBuildersExportAndDropInheritedBlobs(t *testing.T) {
	ownStorage(t, t.TempDir())
	path := os.Getenv("PATH")
	for _, builder := range []build.Builder{build.Buildah, build.Podman} {
		dir := t.TempDir()
		testkit.Image{
			Layers:      [][]byte{testkit.Tar(testkit.File("old", "base"))},
			Annotations: map[string]string{image.AnnotationEROFS: digest.FromString("the base's disk").String()},
		}.Build().WriteArchive(t, dir+"/base.tar")
		write(t, dir+"/Containerfile", "FROM oci-archive:base.tar\nCOPY Containerfile /new\n")
		t.Setenv("PATH", write(t, t.TempDir()+"/"+string(builder), fmt.Sprintf("#!/bin/sh\ntest $1 != info && PATH=%q exec %s \"$@\"\n", path, builder))+":"+path)
		t.Chdir(dir)
		img, err := run(t.Context(), t, build.Recipe{Builder: builder, Context: ".", Args: []string{
			"--annotation=kept=yes", "--annotation=" + image.AnnotationKernel + "=" + digest.FromString("stale").String(),
		}})
		testkit.Check(t, err)
		if fileOf(t, img, "old") != "base" || fileOf(t, img, "new") == "" || len(img.Loose) > 0 {
			t.Errorf("%s made %s", builder, img.RawManifest)
		}
		testkit.Check(t, img.Close())
		t.Setenv("PATH", path)
	}
}

// fakeDocker makes a script the only builder on PATH.
func fakeDocker(t *testing.T, script string) build.Recipe {
	t.Setenv("PATH", write(t, t.TempDir()+"/docker", fmt.Sprintf("#!/bin/sh\nPATH=%q\n%s\n", os.Getenv("PATH"), script)))
	return build.Recipe{Builder: build.AnyBuilder, Context: write(t, t.TempDir()+"/Containerfile", "FROM scratch\n")}
}

func TestDockerIsTheLastResort(t *testing.T) {
	layer := testkit.Tar(testkit.File("file", "from docker"))
	config := testkit.JSON(v1.Image{
		Platform: v1.Platform{OS: "linux", Architecture: "amd64"},
		RootFS:   v1.RootFS{Type: "layers", DiffIDs: []digest.Digest{digest.FromBytes(layer)}},
	})
	id := digest.FromBytes(config)
	saved := write(t, t.TempDir()+"/saved", string(testkit.Tar(testkit.File("l/layer.tar", layer), testkit.File(id.Encoded()+".json", config),
		testkit.File("manifest.json", `[{"Config":"`+id.Encoded()+`.json","RepoTags":["theirs:1"],"Layers":["l/layer.tar"]}]`)))) + "/saved"
	recipe := fakeDocker(t, fmt.Sprintf(`case "$*" in
		"build --iidfile "*" --file /"*"/Containerfile /"*) echo step 1; printf %s > "$3";;
		"save --output "*" %s") cp %q "$3";;
		*) exit 1;; esac`, id, id.Encoded(), saved))
	var output bytes.Buffer
	recipe.Output = &output
	img, err := run(t.Context(), t, recipe)
	testkit.Check(t, err)
	defer img.Close()
	if fileOf(t, img, "file") != "from docker" || img.ID() != id || len(img.Names) > 0 || output.String() != "step 1\n" {
		t.Errorf("got %s with the output %q", img, &output)
	}
}

func TestFailuresSayWhatToDo(t *testing.T) {
	recipe := fakeDocker(t, `case "$*" in *--fail*) yes step | head -n 900; printf 'no \033[2Jluck\n' >&2; exit 3;; esac`)
	for want, change := range map[string]func(*build.Recipe){
		`docker failed (exit status 3): "no \x1b[2Jluck"`: func(r *build.Recipe) { r.Args = []string{"--fail"} },
		"docker reported no image ID":                     func(*build.Recipe) {},
		"podman is not on PATH":                           func(r *build.Recipe) { r.Builder = build.Podman },
		"no Containerfile or Dockerfile":                  func(r *build.Recipe) { r.Context = t.TempDir() },
		"is not a directory":                              func(r *build.Recipe) { r.Context += "/Containerfile" },
		"no such file":                                    func(r *build.Recipe) { r.File = "missing" },
	} {
		r := recipe
		change(&r)
		_, err := run(t.Context(), t, r)
		testkit.WantError(t, err, want)
	}
	t.Setenv("PATH", "")
	_, err := recipe.Resolve()
	testkit.WantError(t, err, "install buildah")
	testkit.WantError(t, build.LZ4.Available(t.Context()), "install erofs-utils")
}

func TestCancelEndsABuilderThatIgnoresIt(t *testing.T) {
	recipe := fakeDocker(t, fmt.Sprintf("trap '' INT; echo started; exec sleep %d", time.Hour/time.Second))
	ctx, cancel := context.WithCancel(t.Context())
	output, builder := io.Pipe()
	recipe.Output = builder
	go func() {
		_, _ = output.Read(make([]byte, 100))
		cancel()
	}()
	if _, err := run(ctx, t, recipe); err == nil || !strings.Contains(err.Error(), "canceled") {
		t.Errorf("got %v", err)
	}
}

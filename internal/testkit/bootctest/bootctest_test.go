package bootctest_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/bootctest"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func ostree(t *testing.T, h *bootctest.Host, args ...string) string {
	t.Helper()
	return strings.TrimSpace(testkit.Run(t, "ostree", append([]string{"--repo=" + h.Repo}, args...)...))
}

func layout(t *testing.T, img testkit.Built) string { return "oci:" + img.WriteLayout(t, t.TempDir()) }

func pull(t *testing.T, h *bootctest.Host, image string) bootctest.Pulled {
	t.Helper()
	pulled, err := h.Pull(t.Context(), image)
	testkit.Check(t, err)
	return pulled
}

func TestOstreeAgreesWithTheCommitInAChunkedImage(t *testing.T) {
	h, img := bootctest.NewHost(t), bootctest.Sample(1, 30).Chunked()
	pulled := pull(t, h, layout(t, img))
	ostree(t, h, "fsck")

	var config v1.Image
	testkit.Check(t, json.Unmarshal(img.Blobs[img.Manifest.Config.Digest], &config))
	base := bootctest.BlobRef(img.Manifest.Layers[0].Digest)
	if got, want := ostree(t, h, "rev-parse", base), config.Config.Labels["ostree.commit"]; got != want {
		t.Errorf("the first layer's ref is %s, and the label says %s", got, want)
	}
	if got := ostree(t, h, "show", "--print-metadata-key=ostree.linux", base); got != "'"+bootctest.SampleKernel+"'" {
		t.Errorf("ostree.linux is %s", got)
	}
	// The merge is hashed and labelled by ostree, so equal lines mean that it names the files as we do.
	merged := strings.Split(ostree(t, h, "ls", "-RCX", pulled.Ref), "\n")
	for line := range strings.SplitSeq(ostree(t, h, "ls", "-RCX", base), "\n") {
		if dropped := strings.HasSuffix(line, "/usr/etc/hostname"); line[0] != 'd' && slices.Contains(merged, line) == dropped {
			t.Errorf("the merge is wrong about %s", line)
		}
	}
	for path, label := range map[string]string{"/usr/etc/site.conf": "etc_t", "/usr/bin/agent": "bin_t"} {
		if line := ostree(t, h, "ls", "-X", pulled.Ref, path); !strings.Contains(line, label) {
			t.Errorf("a derived file lacks %s: %s", label, line)
		}
	}
}

func TestChunkedAndPlainLayersUnpackToTheSameFiles(t *testing.T) {
	sample := bootctest.Sample(1, 12)
	unpack := func(img testkit.Built) string {
		testkit.Need(t, "tar", "diff")
		testkit.NeedRoot(t)
		dir := t.TempDir()
		for _, layer := range img.Manifest.Layers {
			blob := filepath.Join(t.TempDir(), "layer")
			testkit.Check(t, os.WriteFile(blob, img.Blobs[layer.Digest], 0o600))
			testkit.Run(t, "tar", "-xf", blob, "-C", dir)
		}
		return dir
	}
	testkit.Run(t, "diff", "-r", "--no-dereference", "--exclude=sysroot", unpack(sample.Chunked()), unpack(sample.Plain()))

	sample.Compress = slices.Clone
	for _, blob := range sample.Chunked().Blobs {
		if bytes.Contains(blob, []byte("SCHILY.xattr.security.selinux")) {
			t.Error("a label is outside of the objects")
		}
	}
}

func TestPullFetchesOnlyNewLayersAndPruneDropsOldOnes(t *testing.T) {
	h, server := bootctest.NewHost(t), registrytest.Serve(t, registrytest.InMemory())
	h.PlainHTTP = true
	name := "docker://" + server.PutImage(t, "os", "stable", bootctest.Sample(1, 5).Chunked())
	pull(t, h, name)
	next := bootctest.Sample(2, 5).Chunked()
	server.PutImage(t, "os", "stable", next)
	server.Inject()
	if pulled := pull(t, h, name); len(pulled.Fetched) != 2 || pulled.ManifestDigest != next.Descriptor.Digest {
		t.Errorf("want the commit's layer and the app's of %s, got %+v", next.Descriptor.Digest, pulled)
	}
	if asked := server.Requests(next.Manifest.Layers[1].Digest.String()); len(asked) != 0 {
		t.Errorf("asked for a stored layer: %q", asked)
	}
	testkit.Check(t, h.Prune(t.Context(), name))
	if refs := strings.Fields(ostree(t, h, "refs")); len(refs) != 1+len(next.Manifest.Layers) {
		t.Errorf("refs after pruning: %q", refs)
	}
	ostree(t, h, "fsck")
}

func TestReuseByDiffID(t *testing.T) {
	h, sample := bootctest.NewHost(t), bootctest.Sample(1, 1)
	pull(t, h, layout(t, sample.Chunked()))
	sample.Compress, sample.LayerType, h.ReuseByDiffID = testkit.Zstd, v1.MediaTypeImageLayerZstd, true
	if pulled := pull(t, h, layout(t, sample.Chunked())); len(pulled.Fetched) != 0 {
		t.Errorf("fetched %v", pulled.Fetched)
	}
}

func TestOrdinaryLayersAreFiltered(t *testing.T) {
	derived := testkit.Tar(testkit.File("opt/x", "x"), testkit.File("tmp/x", "x"), testkit.File("usr/bin/.wh.app", ""),
		testkit.File("etc/a", "a"), testkit.Hardlink("etc/b", "etc/a"))
	sample := bootctest.Sample(1, 1)
	sample.Layers = [][]byte{derived}
	for form, img := range map[string]testkit.Built{"chunked": sample.Chunked(), "plain": sample.Plain()} {
		h := bootctest.NewHost(t)
		files := strings.Fields(ostree(t, h, "ls", "-R", pull(t, h, layout(t, img)).Ref))
		for path, want := range map[string]bool{"/opt/x": form == "plain", "/tmp/x": false, "/usr/bin/app": false, "/usr/etc/b": true, "/etc": false} {
			if slices.Contains(files, path) != want {
				t.Errorf("%s: %s is there: %t", form, path, !want)
			}
		}
	}
}

func TestAnImageRefWithoutLayerRefsFailsEveryPull(t *testing.T) {
	h, img := bootctest.NewHost(t), bootctest.Sample(1, 1).Chunked()
	pull(t, h, layout(t, img))
	ostree(t, h, "refs", "--delete", bootctest.BlobRef(img.Manifest.Layers[0].Digest))
	_, err := h.Pull(t.Context(), layout(t, bootctest.Sample(2, 1).Plain()))
	testkit.WantError(t, err, "missing base image ref")
}

func TestDamageIsRefused(t *testing.T) {
	h, sample := bootctest.NewHost(t), bootctest.Sample(1, 1)
	img := sample.Chunked()
	img.Blobs[img.Manifest.Layers[1].Digest][4]++ // the time in gzip's header, which only the digest covers
	_, err := h.Pull(t.Context(), layout(t, img))
	testkit.WantError(t, err, "FinishPipe")

	sample.Compress = func(layer []byte) []byte {
		return testkit.Gzip(bytes.Replace(layer, []byte("ID=imitation"), []byte("ID=different"), 1))
	}
	_, err = h.Pull(t.Context(), layout(t, sample.Chunked()))
	testkit.WantError(t, err, "checksum that names it")
}

func TestPullUsesAMirrorWithItsCredentials(t *testing.T) {
	h, img := bootctest.NewHost(t), bootctest.Sample(1, 1).Chunked()
	origin, mirror := registrytest.Serve(t, registrytest.InMemory()), registrytest.Serve(t, registrytest.InMemory())
	mirror.PutImage(t, "os", "stable", img)
	mirror.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if user, password, _ := r.BasicAuth(); user+":"+password != "user:secret" {
			w.Header().Set("WWW-Authenticate", `Basic realm="mirror"`)
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
	write := func(format string, args ...any) string {
		path := filepath.Join(t.TempDir(), "config")
		testkit.Check(t, os.WriteFile(path, fmt.Appendf(nil, format, args...), 0o600))
		return path
	}
	h.RegistriesConf = write("[[registry]]\nlocation = %q\ninsecure = true\n[[registry.mirror]]\nlocation = %q\ninsecure = true\n", origin.Host, mirror.Host)
	h.Policy = write(`{"default": [{"type": "insecureAcceptAnything"}]}`)
	name := "docker://" + origin.Host + "/os:stable"
	_, err := h.Pull(t.Context(), name)
	testkit.WantError(t, err, "OpenImage")

	h.AuthFile = write(`{"auths": {%q: {"auth": %q}}}`, mirror.Host, base64.StdEncoding.EncodeToString([]byte("user:secret")))
	if pulled := pull(t, h, name); pulled.ManifestDigest != img.Descriptor.Digest {
		t.Errorf("pulled %s", pulled.ManifestDigest)
	}
}

func TestRefsAreEscaped(t *testing.T) {
	if got := bootctest.ImageRef("docker://example.com/my_os:1"); got != "ostree/container/image/docker_3A__2F__2F_example_2E_com/my__os_3A_1" {
		t.Error(got)
	}
	if got := bootctest.BlobRef(digest.Digest("sha256:ab")); got != "ostree/container/blob/sha256_3A_ab" {
		t.Error(got)
	}
}

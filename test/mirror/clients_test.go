package mirror

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	tk "github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/bootctest"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func TestSkopeoUpdatesThroughAGatewayWithItsSignatureChecked(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "dense", 3)
	gateway := s.sheaf()
	m := s.serve(gateway)
	tk.Check(t, s.copy(1))
	m.await(`os:1 \(\w+\): route layers`)
	s.upstream.Inject()
	tk.Check(t, s.copy(3))
	s.wantSmall()
	m.await(`os:3 \(\w+\): route delta-chain, downloaded .* saved 1.\d MB`)
	if metrics, err := m.body("/metrics"); err != nil || !bytes.Contains(metrics, []byte("\nsheaf_mirror_images_total{route=\"delta-chain\"} 1\n")) {
		t.Errorf("the metrics are %s, %v", metrics, err)
	}

	// What the gateway has is a store like any other, also while it runs.
	gateway.Run("rm", s.name(1))
	gateway.Run("prune")
	gateway.Run("fsck")
	s.upstream.Inject()
	tk.Check(t, s.copy(3))
	s.wantSmall()

	s.releases[4] = release(4).Chunked()
	s.upstream.PutImage(t, "os", "4", s.releases[4])
	tk.WantError(t, s.copy(4), "signature")
}

// bootcHost is an imitation of bootc that fetches through the site's mirror.
func (s *site) bootcHost() *bootctest.Host {
	host := bootctest.NewHost(s.T)
	host.RegistriesConf, host.RegistriesDir, host.Policy, host.Skopeo = s.registriesConf(), s.registriesDir(), s.policy, []string{skopeo()}
	return host
}

func (s *site) upgrade(host *bootctest.Host, n int) {
	s.Helper()
	pulled, err := host.Pull(s.Context(), "docker://"+s.name(n))
	tk.Check(s, err)
	if pulled.ManifestDigest != s.releases[n].Descriptor.Digest || len(pulled.Fetched) == 0 {
		s.Fatalf("the host pulled %+v", pulled)
	}
}

// inDockerFormat returns an image with a Docker manifest, which skopeo's proxy converts.
func inDockerFormat(img tk.Built) tk.Built {
	m := &img.Manifest
	m.MediaType, m.Config.MediaType, m.Annotations = image.MediaTypeDockerManifest, image.MediaTypeDockerConfig, nil
	// Docker's own field makes the converted config differ.
	config := bytes.Replace(img.Blobs[m.Config.Digest], []byte("{"), []byte(`{"docker_version":"28.0.0",`), 1)
	m.Config = img.Blobs.Add(m.Config.MediaType, config)
	for i := range m.Layers {
		m.Layers[i].MediaType, m.Layers[i].Annotations = image.MediaTypeDockerLayer, nil
	}
	img.Descriptor = img.Blobs.Add(m.MediaType, tk.JSON(m))
	return img
}

func TestAnImitationOfBootcUpdatesFromItsOwnRepository(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		format string
		build  func(bootctest.Image) tk.Built
	}{
		"dense":     {"dense", bootctest.Image.Chunked},
		"oci-delta": {"oci-delta", bootctest.Image.Chunked},
		"docker":    {"dense", func(img bootctest.Image) tk.Built { return inDockerFormat(img.Chunked()) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, c.format, c.build(release(1)), c.build(release(2)), c.build(release(3)))
			host, work := s.bootcHost(), t.TempDir()
			unused := s.sheaf()
			m := s.serve(unused, "--ostree-repo", host.Repo, "--cache-dir", work)
			s.upgrade(host, 1)
			s.upstream.Inject()
			s.upgrade(host, 3)
			s.wantSmall()
			m.await(`os:3 \(\w+\): route delta-chain`)
			tk.Run(t, "ostree", "fsck", "--repo", host.Repo)
			if kept := tk.Run(t, "find", work, "-type", "f", "-size", "+0"); kept != "" || disk.Exists(unused.Store) {
				t.Errorf("the mirror has kept %q, or made a store", kept)
			}
		})
	}
}

func TestPodmanUpdatesFromItsOwnStorage(t *testing.T) {
	s := newSite(t, "dense", release(1).Plain(), release(2).Plain())
	podman := tk.NewPodman(t, t.TempDir())
	podman.Run("images")
	// As in its unit, the mirror sees the storage read-only, and may do no more than read.
	tk.Need(t, "unshare", "setpriv")
	serve := s.sheaf().Command("serve", "--listen", "127.0.0.1:0", "--upstream", s.upstream.Host, "--container-storage", podman.Root, "--cache-dir", t.TempDir())
	confined := exec.Command("unshare", append([]string{"--mount", "sh", "-ec",
		`mount -o bind,ro "$0" "$0"; exec setpriv --no-new-privs --bounding-set -all,+dac_read_search "$@"`, podman.Root}, serve.Args...)...)
	confined.Env = serve.Env
	m := s.start(confined)
	pull := func(n int) {
		t.Setenv("CONTAINERS_REGISTRIES_CONF", s.registriesConf())
		podman.Run("pull", "--quiet", "--signature-policy", s.machine.Path(rt.Policy), s.name(n))
		if got := podman.Run("inspect", "--format", "{{.Digest}}", s.name(n)); got != string(s.releases[n].Descriptor.Digest) {
			t.Fatalf("podman has %s", got)
		}
	}
	pull(1)
	s.upstream.Inject()
	// A client that has nothing gets the unchanged layers from podman's storage too.
	tk.Check(t, s.copy(2))
	pull(2)
	s.wantSmall()
	m.await(`os:2 \(\w+\): route delta,`)
}

func TestContainerdUpdatesThroughAGatewayWithSeveralUpstreams(t *testing.T) {
	t.Parallel()
	tk.NeedRoot(t)
	tk.Need(t, "containerd", "ctr")
	s := newSite(t, "dense", release(1).Plain(), release(2).Plain())
	other := rt.Serve(t, rt.InMemory())
	m := s.serve(s.sheaf(), "--upstream", other.Host)
	s.sheaf().Run("serve", "configure", "--containerd", "--root", s.root, "--upstream", s.upstream.Host, "--mirror", m.address)

	dir, err := os.MkdirTemp("", "containerd") // A socket's path must be short.
	tk.Check(t, err)
	config := fmt.Sprintf("version = 2\nroot = \"%s/root\"\nstate = \"%[1]s/state\"\n"+
		"disabled_plugins = [\"io.containerd.grpc.v1.cri\", \"io.containerd.internal.v1.opt\"]\n[grpc]\naddress = \"%[1]s/socket\"\n", dir)
	daemon := exec.Command("containerd", "--config", s.machine.Write(t, "containerd.toml", config))
	tk.Check(t, daemon.Start())
	t.Cleanup(func() {
		_ = daemon.Process.Kill()
		_ = daemon.Wait()
		tk.Check(t, os.RemoveAll(dir))
	})
	ctr := func(args ...string) string {
		return tk.Run(t, "ctr", append([]string{"--address", dir + "/socket", "--connect-timeout", "1m"}, args...)...)
	}
	for n := 1; n <= 2; n++ {
		s.upstream.Inject()
		ctr("content", "fetch", "--hosts-dir", s.root+"/etc/containerd/certs.d", s.name(n))
		m.await(fmt.Sprintf(`os:%d \(`, n))
	}
	s.wantSmall()
	if listed := ctr("images", "check"); !regexp.MustCompile(regexp.QuoteMeta(s.name(2)) + `.*` + string(s.releases[2].Descriptor.Digest) + ` +complete`).MatchString(listed) {
		t.Errorf("containerd lists %s", listed)
	}
	if asked := other.Requests("/os/"); len(asked) > 0 {
		t.Errorf("the other upstream was asked %q", asked)
	}
}

func TestFiftyClientsCauseOneDownload(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "dense", 2)
	m := s.serve(s.sheaf())
	for n := 1; n <= 2; n++ {
		s.upstream.Inject()
		var clients errgroup.Group
		for range 50 {
			clients.Go(func() error { return m.fetch(n) })
		}
		tk.Check(t, clients.Wait())
		m.await(fmt.Sprintf(`os:%d \(`, n))
		// Layers with the same parse each fetch it, so only layers and payloads are counted.
		for _, blob := range append(slices.Clone(s.releases[n].Manifest.Layers), s.attached(2, "dense")) {
			if downloads := s.upstream.Requests("GET", string(blob.Digest)); len(downloads) > 1 {
				t.Errorf("release %d: %q", n, downloads)
			}
		}
	}
	if downloads := s.upstream.Requests("GET", string(s.changedLayer(2).Digest)); len(downloads) > 0 || strings.Count(m.said(), "route") != 2 {
		t.Errorf("the layer was downloaded %d times, or an image was logged twice", len(downloads))
	}
}

func TestLongAGatewayWithoutALinkServesWhatAStickBrought(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "", 2)
	cosign := rt.NewSigner(t)
	second := s.releases[2].Descriptor
	s.upstream.PutImage(t, "os", rt.SignatureTag(second.Digest), cosign.Simple(second.Digest, s.name(2)))
	gateway, stick := s.sheaf(), t.TempDir()+"/update.delta"
	gateway.Run("pull", s.name(1))
	gateway.Run("compact")
	gateway.Run("load", "-i", release(9).Chunked().WriteArchive(t, t.TempDir()+"/private"), "-t", "localhost/private:1")
	s.sheaf().Run("delta", "create", "--dense", "--exact", "docker://"+s.name(1), "docker://"+s.name(2), stick)
	s.upstream.HTTP.Close()

	m := s.serve(gateway, "--cache-size", "500kB")
	tk.WantError(t, s.copy(2), "os:2")
	gateway.Run("delta", "import", stick, "-t", s.name(2))
	tk.Check(t, s.copy(2))
	s.upgrade(s.bootcHost(), 2)
	s.sheaf().Run("pull", "--tls-verify=false", "--verify-key", cosign.PublicKey, m.address+"/os:2")
	if tags, err := m.body("/v2/os/tags/list"); err != nil || string(tags) != `{"name":"os","tags":["1","2"]}` {
		t.Errorf("the tags are %s, %v", tags, err)
	}
	private := release(9).Chunked()
	for _, path := range []string{"manifests/" + string(private.Descriptor.Digest), "blobs/" + string(private.Manifest.Config.Digest)} {
		if _, err := m.body("/v2/os/" + path); err == nil {
			t.Errorf("the mirror serves %s of an image that is not its upstream's", path)
		}
	}
	if size, _ := strconv.Atoi(strings.Fields(tk.Run(t, "du", "-sb", gateway.Store+"/.sheaf/mirror"))[0]); size > 510_000 {
		t.Errorf("the cache holds %d bytes", size)
	}
}

func TestAGatewayKeepsEachPlatformOfAnIndex(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	blobs, index := tk.Blobs{}, v1.Index{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageIndex}
	for i, arch := range []string{"amd64", "arm64"} {
		img := tk.Image{Arch: arch, Layers: [][]byte{tk.Tar(tk.File(arch, tk.Noise(uint64(i), 5000)))}}.Build()
		maps.Copy(blobs, img.Blobs)
		img.Descriptor.Platform = &v1.Platform{OS: "linux", Architecture: arch}
		index.Manifests = append(index.Manifests, img.Descriptor)
	}
	root := blobs.Add(index.MediaType, tk.JSON(index))
	s.upstream.Put(t, "os", "1", root, blobs)
	gateway := s.sheaf()
	m := s.serve(gateway)
	copyAll := func() {
		dir := t.TempDir()
		tk.Run(t, skopeo(), "--insecure-policy", "--registries-conf", s.registriesConf(), "copy", "--all", "--preserve-digests", "docker://"+s.name(1), "dir:"+dir)
		if raw, _ := os.ReadFile(dir + "/manifest.json"); digest.FromBytes(raw) != root.Digest {
			t.Fatalf("skopeo got %s", raw)
		}
	}
	tk.Need(t, "skopeo")
	copyAll()
	m.await(`(?s)route layers.*route layers`)
	m.kill()
	s.upstream.HTTP.Close()
	s.serve(gateway)
	copyAll()
}

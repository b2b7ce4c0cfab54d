package mirror

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	tk "github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/bootctest"
	"github.com/sheaf/sheaf/internal/testkit/example"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// scratch has the programs, and the files of a machine for those that no site starts.
var (
	scratch string
	built   sync.Once
)

func TestMain(m *testing.M) {
	scratch = example.Must(os.MkdirTemp("", "sheaf-mirror-"))
	for _, variable := range example.Must(rt.NewMachine(scratch)).Env() {
		name, value, _ := strings.Cut(variable, "=")
		example.Check(os.Setenv(name, value))
	}
	code := m.Run()
	_ = os.RemoveAll(scratch)
	os.Exit(code)
}

// program builds sheaf once for all tests.
func program(t *testing.T) string {
	built.Do(func() { tk.Check(t, os.Rename(tk.BuildPrograms(t), scratch+"/bin")) })
	return scratch + "/bin"
}

// changedSize is that of the file that differs a little between releases.
const changedSize = 400_000

// release is a bootc image of which one layer changes each time, and one more in the second.
func release(n byte) bootctest.Image {
	img := bootctest.Sample(n, 30)
	changing, once := tk.Prose(7, 3*changedSize), tk.Noise(8, 100_000)
	changing = append(changing, tk.Noise(9, changedSize)...)
	changing[1000*int(n)], once[0] = n, min(n, 2)
	img.Components = append(img.Components,
		bootctest.Component{Name: "changing", Entries: []tk.Entry{tk.File("usr/lib/changing", changing)}},
		bootctest.Component{Name: "once", Entries: []tk.Entry{tk.File("usr/lib/once", once)}})
	return img
}

// A site is a registry with signed releases of os, and a machine that uses it.
type site struct {
	*testing.T
	upstream *rt.Server
	machine  rt.Machine
	releases map[int]tk.Built
	// root has the files of `sheaf serve configure`, and policy demands the signatures.
	root, policy string
	signer       rt.GPG
}

// newSite publishes a delta to each release from the one before.
func newSite(t *testing.T, format string, images ...tk.Built) *site {
	machine, err := rt.NewMachine(t.TempDir())
	tk.Check(t, err)
	s := &site{T: t, upstream: rt.Serve(t, rt.InMemory()), machine: machine, releases: map[int]tk.Built{}, root: t.TempDir(), signer: rt.NewGPG(t, 0)}
	lookaside := t.TempDir()
	s.machine.Write(t, rt.Conf, fmt.Sprintf("[[registry]]\nlocation = %q\ninsecure = true\n", s.upstream.Host))
	s.machine.Write(t, rt.RegistriesD+"/os.yaml", fmt.Sprintf("docker:\n  %q:\n    lookaside: file://%s\n", s.upstream.Host, lookaside))
	s.policy = s.machine.Write(t, "signed.json", fmt.Sprintf(
		`{"default":[{"type":"reject"}],"transports":{"docker":{%q:[{"type":"signedBy","keyType":"GPGKeys","keyPath":%q}]}}}`, s.upstream.Host, s.signer.PublicKey))
	for i, img := range images {
		s.releases[i+1] = img
		name := s.upstream.PutImage(t, "os", strconv.Itoa(i+1), img)
		rt.WriteLookaside(t, lookaside, "os", img.Descriptor.Digest, s.signer.Sign(img.Descriptor.Digest, name))
		if i > 0 && format != "" {
			s.sheaf().Run("delta", "publish", name, "--from", s.name(i), "--format", format)
		}
	}
	return s
}

func newBootcSite(t *testing.T, format string, releases byte) *site {
	var images []tk.Built
	for n := range releases {
		images = append(images, release(n+1).Chunked())
	}
	return newSite(t, format, images...)
}

func (s *site) name(n int) string { return fmt.Sprintf("%s/os:%d", s.upstream.Host, n) }

// sheaf returns the program with a new store.
func (s *site) sheaf() *tk.Sheaf {
	sheaf := tk.NewSheaf(s.T, program(s.T))
	sheaf.Env = s.machine.Env()
	return sheaf
}

// wantSmall checks that since the counters were reset, far less than a changed
// layer has left the registry.
func (s *site) wantSmall() {
	s.Helper()
	if sent := s.upstream.Sent(); sent > changedSize/4 {
		s.Errorf("the registry sent %d bytes:\n%s", sent, strings.Join(s.upstream.Requests(), "\n"))
	}
}

// A server is a running `sheaf serve`.
type server struct {
	*site
	address string
	cmd     *exec.Cmd
	log     string
}

// serve starts a mirror on a free port, and points the site's clients at it.
func (s *site) serve(sheaf *tk.Sheaf, args ...string) *server {
	s.Helper()
	return s.start(sheaf.Command(append([]string{"serve", "--listen", "127.0.0.1:0", "--upstream", s.upstream.Host, "--retry", "0"}, args...)...))
}

func (s *site) serveHost(args ...string) *server {
	s.Helper()
	return s.serve(s.sheaf(), append(args, "--cache-dir", s.TempDir())...)
}

func (s *site) start(cmd *exec.Cmd) *server {
	s.Helper()
	m := &server{site: s, cmd: cmd, log: filepath.Join(s.TempDir(), "log")}
	log, err := os.Create(m.log)
	tk.Check(s, err)
	defer log.Close()
	cmd.Stderr = log
	tk.Check(s, cmd.Start())
	s.Cleanup(func() {
		if m.kill(); s.Failed() {
			s.Logf("the mirror said:\n%s", m.said())
		}
	})
	m.address = m.await(`listening on (\S+)`)[1]
	// The registry itself needs TLS in these files, so only the mirror can serve a client.
	s.sheaf().Run("serve", "configure", "--root", s.root, "--upstream", s.upstream.Host, "--mirror", m.address)
	return m
}

func (m *server) kill() {
	_ = m.cmd.Process.Kill()
	_ = m.cmd.Wait()
}

func (m *server) said() string {
	log, _ := os.ReadFile(m.log)
	return string(log)
}

// await returns the groups of a pattern once the log has it.
func (m *server) await(pattern string) []string {
	m.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if match := regexp.MustCompile(pattern).FindStringSubmatch(m.said()); match != nil {
			return match
		}
	}
	m.Fatalf("the mirror never said %q", pattern)
	return nil
}

func (s *site) registriesConf() string {
	return s.root + "/etc/containers/registries.conf.d/50-sheaf-mirror.conf"
}

func (s *site) registriesDir() string { return s.root + "/etc/containers/registries.d" }

// skopeo is the one on PATH, or the one that SHEAF_TEST_SKOPEO names.
func skopeo() string { return cmp.Or(os.Getenv("SHEAF_TEST_SKOPEO"), "skopeo") }

// copy has skopeo fetch a release under its own name and check its signature.
func (s *site) copy(n int) error {
	s.Helper()
	tk.Need(s.T, "skopeo", "gpg")
	dir := s.TempDir()
	cmd := exec.Command(skopeo(), "--policy", s.policy, "--registries.d", s.registriesDir(), "--registries-conf", s.registriesConf(),
		"copy", "--quiet", "--preserve-digests", "docker://"+s.name(n), "dir:"+dir+"/copy")
	cmd.Env = slices.Concat(os.Environ(), s.machine.Env(), []string{"HOME=" + dir, "XDG_DATA_HOME=" + dir, "_CONTAINERS_ROOTLESS_UID=1"})
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("skopeo: %w: %s", err, out)
	}
	if raw, _ := os.ReadFile(dir + "/copy/manifest.json"); digest.FromBytes(raw) != s.releases[n].Descriptor.Digest {
		return fmt.Errorf("skopeo got the manifest %s", raw)
	}
	return nil
}

// get returns a mirror's answer, and its body as far as that came.
func get(client *http.Client, address string, header ...string) (*http.Response, []byte, error) {
	req, err := http.NewRequest(http.MethodGet, address, nil)
	if err != nil {
		return nil, nil, err
	}
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	req.Host = cmp.Or(req.Header.Get("Host"), req.Host)
	resp, err := client.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return resp, body, err
}

func (m *server) url(path string) string { return "http://" + m.address + path }

// status returns the status of the answer to a GET.
func (m *server) status(client *http.Client, address string, header ...string) int {
	m.Helper()
	resp, _, err := get(client, address, header...) //nolint:bodyclose // get closes it.
	tk.Check(m, err)
	return resp.StatusCode
}

// body returns what a GET of a path gives.
func (m *server) body(path string, header ...string) ([]byte, error) {
	resp, body, err := get(http.DefaultClient, m.url(path), header...) //nolint:bodyclose // get closes it.
	if err == nil && resp.StatusCode/100 != 2 {
		err = fmt.Errorf("status %d: %s", resp.StatusCode, body)
	}
	return body, err
}

// fetch gets a release's manifest and then its layers, the last first.
func (m *server) fetch(n int) error {
	if _, err := m.body(fmt.Sprint("/v2/os/manifests/", n)); err != nil {
		return err
	}
	for _, l := range slices.Backward(m.releases[n].Manifest.Layers) {
		body, err := m.body("/v2/os/blobs/" + string(l.Digest))
		if err != nil {
			return err
		}
		if digest.FromBytes(body) != l.Digest {
			m.Errorf("a response was completed with the wrong bytes for %s", l.Digest)
		}
	}
	return nil
}

// changedLayer returns the largest layer that a release does not share with the one before.
func (s *site) changedLayer(n int) (changed v1.Descriptor) {
	for _, l := range s.releases[n].Manifest.Layers {
		if s.releases[n-1].Blobs[l.Digest] == nil && l.Size > changed.Size {
			changed = l
		}
	}
	return changed
}

// attached returns the largest blob of a media type that is attached to a release.
func (s *site) attached(n int, mediaType string) (largest v1.Descriptor) {
	s.Helper()
	var index v1.Index
	_, raw, err := get(http.DefaultClient, s.upstream.HTTP.URL+"/v2/os/referrers/"+string(s.releases[n].Descriptor.Digest)) //nolint:bodyclose // get closes it.
	tk.Check(s, errors.Join(err, json.Unmarshal(raw, &index)))
	for _, entry := range index.Manifests {
		var m v1.Manifest
		tk.Check(s, json.Unmarshal(s.upstream.Manifest(s.T, "os", string(entry.Digest)), &m))
		for _, l := range m.Layers {
			of := l.Annotations["io.sheaf.parse.of"]
			if strings.Contains(l.MediaType, mediaType) && l.Size > largest.Size && (of == "" || of == string(s.changedLayer(n).Digest)) {
				largest = l
			}
		}
	}
	if largest.Size == 0 {
		s.Fatalf("release %d has no %s", n, mediaType)
	}
	return largest
}

package mirror

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	tk "github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// spoil changes one byte of the file below dir that has the changing file's size.
func spoil(t *testing.T, dir string) {
	t.Helper()
	found := strings.Fields(tk.Run(t, "find", dir, "-type", "f", "-size", fmt.Sprintf("%dc", 4*changedSize)))
	if len(found) == 0 {
		t.Fatalf("%s does not have the old file", dir)
	}
	f, err := os.OpenFile(found[0], os.O_WRONLY, 0)
	tk.Check(t, err)
	_, err = f.WriteAt([]byte("spoiled"), 3*changedSize+100)
	tk.Check(t, errors.Join(err, f.Close()))
}

func TestLongDamageCostsBytesButNotTheUpdate(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "dense", 2)
	for _, damage := range []string{"dense", "parse", "old file"} {
		for _, onHost := range []bool{false, true} {
			t.Run(fmt.Sprint(damage, " on a host ", onHost), func(t *testing.T) {
				s := &site{t, s.upstream, s.machine, s.releases, t.TempDir(), s.policy, s.signer}
				s.upstream.Inject()
				gateway := s.sheaf()
				old, fetch := gateway.Store, func(n int) { tk.Check(t, s.copy(n)) }
				var m *server
				if onHost {
					host := s.bootcHost()
					m, old, fetch = s.serveHost("--ostree-repo", host.Repo), host.Repo, func(n int) { s.upgrade(host, n) }
				} else {
					m = s.serve(gateway)
				}
				fetch(1)
				m.await("route layers")
				if damage == "old file" {
					spoil(t, old)
				} else {
					s.upstream.Inject(rt.Corrupt(20).On(string(s.attached(2, damage).Digest)))
				}
				fetch(2)
				m.await("could not be rebuilt|route failed|come as they are|passing over")
			})
		}
	}
}

func TestAWrongBlobIsNeverCompleted(t *testing.T) {
	t.Parallel()
	s := newSite(t, "", release(1).Plain(), release(2).Plain())
	layer := s.changedLayer(2)
	path, right := "/v2/os/blobs/"+string(layer.Digest), s.releases[2].Blobs[layer.Digest]
	gateway, repo := s.sheaf(), t.TempDir()
	gateway.Run("ostree", "--repo", repo, "init")
	for _, m := range []*server{s.serveHost("--ostree-repo", repo), s.serve(gateway)} {
		s.upstream.Inject(rt.Corrupt(int(layer.Size) - 100).On(string(layer.Digest)))
		for _, part := range []string{"", "bytes=0-9", "bytes=-200"} {
			if body, err := m.body(path, "Range", part); err == nil {
				t.Errorf("range %q: %d bytes of a wrong blob were completed", part, len(body))
			}
		}
		s.upstream.Inject()
		for part, want := range map[string][]byte{"": right, "bytes=5-9": right[5:10], "bytes=-3": right[len(right)-3:], "bytes=100-": right[100:]} {
			if body, err := m.body(path, "Range", part); err != nil || !bytes.Equal(body, want) {
				t.Errorf("range %q: %d bytes, %v", part, len(body), err)
			}
		}
		if status := m.status(http.DefaultClient, m.url(path), "Range", fmt.Sprintf("bytes=%d-", layer.Size)); status != http.StatusRequestedRangeNotSatisfiable {
			t.Errorf("a range past the end has status %d", status)
		}
		// Nor is a file that is damaged after it has been served.
		if cached := gateway.Store + "/.sheaf/mirror/" + layer.Digest.Encoded(); disk.Exists(cached) {
			tk.Check(t, os.WriteFile(cached, make([]byte, layer.Size), 0o600))
			if body, err := m.body(path); err != nil || !bytes.Equal(body, right) {
				t.Errorf("after damage to the cache: %d bytes, %v", len(body), err)
			}
			m.await("not serving")
		}
	}
}

func TestAKilledMirrorServesTheNextTry(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "dense", 2)
	gateway := s.sheaf()
	gateway.Run("pull", s.name(1))
	for _, blob := range []v1.Descriptor{s.attached(2, "dense"), s.attached(2, "parse")} {
		m := s.serve(gateway)
		s.upstream.Inject(rt.Fault(func(http.ResponseWriter, *http.Request, http.Handler) { _ = m.cmd.Process.Kill() }).On("GET", string(blob.Digest)))
		if err := m.fetch(2); err == nil {
			t.Fatal("the mirror was not killed")
		}
		m.kill()
	}
	s.upstream.Inject()
	s.serve(gateway)
	tk.Check(t, s.copy(2))
	s.wantSmall()
	gateway.Run("fsck")
}

func TestAFullDiskLeavesTheUpstreamsBlobs(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "dense", 2)
	small := tk.LoopFS(t, "ext4", 64<<20)
	gateway, host := s.sheaf(), s.bootcHost()
	gateway.Store = small.Dir + "/store"
	gateway.Run("pull", s.name(1))
	m := s.serve(s.sheaf(), "--ostree-repo", host.Repo, "--cache-dir", small.Dir+"/work")
	s.upgrade(host, 1)
	filler, err := os.Create(small.Dir + "/filler")
	tk.Check(t, err)
	for err == nil {
		_, err = filler.Write(make([]byte, 64<<10))
	}
	tk.Check(t, filler.Close())
	s.upgrade(host, 2)
	m.await("no space")
	m = s.serve(gateway)
	tk.Check(t, s.copy(2))
	m.await("no space")
	layer := s.changedLayer(2)
	if part, err := m.body("/v2/os/blobs/"+string(layer.Digest), "Range", "bytes=7-11"); err != nil || !bytes.Equal(part, s.releases[2].Blobs[layer.Digest][7:12]) {
		t.Errorf("a range is %x, %v", part, err)
	}
}

func TestAWrongSetupIsRefusedAtTheStart(t *testing.T) {
	t.Parallel()
	s, empty := newSite(t, ""), t.TempDir()
	for _, flag := range []string{"--ostree-repo", "--container-storage", "--authfile", "--verify-key", "--signature-policy", "--cert-dir"} {
		fails(t, s.sheaf().Command("serve", "--listen", ":0", "--exit-when-idle", "1s", "--upstream", s.upstream.Host, "--cache-dir", empty, flag, empty+"/wrong"), "wrong")
	}
}

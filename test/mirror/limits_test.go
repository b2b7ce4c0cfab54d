package mirror

import (
	"net/http"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	tk "github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// withTheFirstRelease starts a mirror, on a host or as a gateway, that has the old
// files. update has a client get the second release through it.
func (s *site) withTheFirstRelease(onHost bool, settings string, flags ...string) (m *server, update func()) {
	s.Helper()
	sheaf, config := s.sheaf(), s.TempDir()
	tk.Check(s, os.WriteFile(config+"/10-test.toml", []byte(settings), 0o644))
	sheaf.Env = append(sheaf.Env, "SHEAF_CONFIG_DIRS="+config)
	if !onHost {
		sheaf.Run("pull", s.name(1))
		m = s.serve(sheaf, flags...)
		return m, func() { tk.Check(s, m.fetch(2)) }
	}
	host := s.bootcHost()
	m = s.serve(sheaf, append(flags, "--ostree-repo", host.Repo, "--cache-dir", s.TempDir())...)
	s.upgrade(host, 1)
	return m, func() { s.upgrade(host, 2) }
}

func TestLongTheMirrorKeepsToItsMemory(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "dense", 2)
	for _, onHost := range []bool{false, true} {
		m, update := s.withTheFirstRelease(onHost, "", "--max-memory", "64MB")
		s.upstream.Inject()
		update()
		m.await(`os:2 \(\w+\): route delta,`)
		s.wantSmall()

		m, update = s.withTheFirstRelease(onHost, "", "--max-memory", "20MB")
		s.upstream.Inject()
		update()
		m.await(`(?s)passing over delta \w+: it needs .* of memory, and 20.0 MB.*os:2 \(\w+\): route layers`)
		if fetched := s.upstream.Requests(string(s.attached(2, "dense").Digest)); len(fetched) > 0 {
			t.Errorf("a delta that cannot fit was asked for: %q", fetched)
		}
	}
}

// Which route is the faster on a fast link depends on the machine, and the tests of
// package transfer cover that choice.
func TestLongAMirrorThatPrefersTimeTriesTheLink(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "dense", 2)
	layer := string(s.changedLayer(2).Digest)
	slowly := rt.Fault(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		for piece := range slices.Chunk(s.releases[2].Blobs[digest.Digest(layer)], 1000) {
			if _, err := w.Write(piece); err != nil || r.Context().Err() != nil {
				return
			}
			time.Sleep(20 * time.Millisecond)
		}
	})
	for onHost, asked := range map[bool][]string{false: {"", "--prefer=time"}, true: {`prefer = "time"`}} {
		s.upstream.Inject()
		m, update := s.withTheFirstRelease(onHost, asked[0], asked[1:]...)
		s.upstream.Inject(slowly.On("GET", layer))
		update()
		m.await(`os:2 \(\w+\): route delta,`)
		if tried := s.upstream.Requests("GET", layer); len(tried) != 1 {
			t.Errorf("on a host %v: the link was tried by %q", onHost, tried)
		}
	}
}

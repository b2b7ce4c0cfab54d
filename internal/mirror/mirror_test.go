package mirror

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"go.podman.io/image/v5/pkg/sysregistriesv2"
	"go.podman.io/image/v5/types"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/testkit"
)

func upstreams(t testing.TB, texts ...string) (list []Upstream) {
	for _, text := range texts {
		u, err := ParseUpstream(text)
		testkit.Check(t, err)
		list = append(list, u)
	}
	return list
}

func TestNamesLeadOnlyToUpstreams(t *testing.T) {
	one, several := upstreams(t, "quay.io/example/"), upstreams(t, "quay.io/example", "docker://localhost:5000", "docker.io")
	for _, c := range []struct {
		upstreams      []Upstream
		name, ns, want string
	}{
		{one, "os", "", "quay.io/example/os"},
		{one, "quay.io/example/os", "", "quay.io/example/os"},
		{one, "quay.io/example", "", "quay.io/example"},
		{one, "example/os", "quay.io", "quay.io/example/os"},
		{one, "examples/os", "quay.io", ""},
		{one, "os", "other.example", ""},
		{one, "../other", "", ""},
		{one, "os:1", "", ""},
		{several, "os", "", ""},
		{several, "localhost_5000/a/b", "", "localhost:5000/a/b"},
		{several, "localhost_5000", "", ""},
		{several, "a/b", "localhost:5000", "localhost:5000/a/b"},
		{several, "docker.io/debian", "", "docker.io/library/debian"},
		{several, "quay.io/other/os", "", ""},
	} {
		got := ""
		if name, err := upstreamName(c.upstreams, c.name, c.ns); err == nil {
			got = name.String()
		}
		if got != c.want {
			t.Errorf("%q with ns %q is %q, want %q", c.name, c.ns, got, c.want)
		}
	}
	for _, wrong := range []string{"", "os", "https://quay.io", "quay.io/os:1", "quay.io/Example"} {
		if u, err := ParseUpstream(wrong); err == nil {
			t.Errorf("%q is the upstream %v", wrong, u)
		}
	}
}

func FuzzNames(f *testing.F) {
	list := upstreams(f, "quay.io/example", "localhost:5000")
	f.Add("quay.io/example/os", "")
	f.Add("example/os", "quay.io")
	f.Fuzz(func(t *testing.T, text, ns string) {
		name, err := upstreamName(list, text, ns)
		if err == nil && !strings.HasPrefix(name.Name()+"/", "quay.io/example/") && !strings.HasPrefix(name.Name(), "localhost:5000/") {
			t.Fatalf("%q with ns %q leads to %s", text, ns, name)
		}
		_, _ = parseHtpasswd([]byte(text))
	})
}

// A listener notes the longest silence that a client would have heard.
type listener struct {
	bytes.Buffer
	last    time.Time
	longest time.Duration
}

func (l *listener) hear() { l.longest, l.last = max(l.longest, time.Since(l.last)), time.Now() }

func (l *listener) Write(p []byte) (int, error) {
	if len(p) > 0 {
		l.hear()
	}
	return l.Buffer.Write(p)
}

func TestAClientHearsSomethingWhileALayerIsRebuilt(t *testing.T) {
	blob := testkit.Noise(1, 5000)
	path := t.TempDir() + "/blob"
	testkit.Check(t, os.WriteFile(path, blob, 0o600))
	file, err := os.Open(path)
	testkit.Check(t, err)
	defer file.Close()
	for name, upstream := range map[string][]byte{"right": blob, "wrong": testkit.Noise(2, 5000)} {
		synctest.Test(t, func(t *testing.T) {
			client, f := &listener{last: time.Now()}, &fill{changed: make(chan struct{})}
			time.AfterFunc(time.Hour, func() { f.change(func(s *fillState) { s.file, s.whole = file, true }) })
			d := &delivery{w: client, begin: client.hear, flush: func() {}, start: 100, next: 100, end: 4000}
			err := d.follow(t.Context(), f, func(offset, length int64) (io.ReadCloser, error) {
				return io.NopCloser(bytes.NewReader(upstream[offset : offset+length])), nil
			})
			if complete := client.Len() == 3900; client.longest >= 30*time.Second || complete != (name == "right") || complete != (err == nil) {
				t.Errorf("%s: %d bytes, %v, with a silence of %s", name, client.Len(), err, client.longest)
			} else if complete && !bytes.Equal(client.Bytes(), blob[100:4000]) {
				t.Error("the client got other bytes")
			}
		})
	}
}

func TestTheLastByteWaitsForTheVerdict(t *testing.T) {
	var client bytes.Buffer
	d := &delivery{w: &client, begin: func() {}, end: 10}
	verdict := errors.New("wrong digest")
	if err := d.finish(io.MultiReader(bytes.NewReader(make([]byte, 50)), iotest.ErrReader(verdict))); !errors.Is(err, verdict) || client.Len() != 9 {
		t.Errorf("%d bytes, %v", client.Len(), err)
	}
}

func TestAnAddressThatOthersCanReachNeedsAGuard(t *testing.T) {
	_, err := Listen(ServerOptions{Address: "0.0.0.0:0"}, Access{})
	testkit.WantError(t, err, ErrExposed.Error())
	_, err = Listen(ServerOptions{Address: ":0"}, Access{Htpasswd: "logins"})
	testkit.WantError(t, err, ErrNeedsTLS.Error())
	s, err := Listen(ServerOptions{Address: ":0"}, Access{})
	testkit.Check(t, err)
	defer s.Close()
	if !strings.HasPrefix(s.Address(), "127.0.0.1:") {
		t.Errorf("an address without a host is %s", s.Address())
	}
	if _, err := (&guard{}).judge(httptest.NewRequest(http.MethodGet, "http://127.0.0.1/v2/", nil)); err == nil {
		t.Error("a client on another machine was let in")
	}
}

func TestConfigureKeepsWhatTheMachineSaysOfARegistry(t *testing.T) {
	root := t.TempDir()
	main := filepath.Join(root, registriesConf)
	testkit.Check(t, os.MkdirAll(filepath.Dir(main), 0o755))
	testkit.Check(t, os.WriteFile(main, []byte("[[registry]]\nlocation = 'registry.example'\ninsecure = true\nmirror-by-digest-only = true\n[[registry.mirror]]\nlocation = 'cache.example/all'\n"), 0o644))
	before := testkit.Snapshot(t, root)
	address, err := ParseURL("https://gateway.example/")
	testkit.Check(t, err)
	config := ClientConfig{Root: root, Upstreams: upstreams(t, "registry.example/fleet"), Mirror: address}
	for range 2 {
		_, err = Configure(config)
		testkit.Check(t, err)
	}
	entry, err := sysregistriesv2.FindRegistry(&types.SystemContext{SystemRegistriesConfPath: main, SystemRegistriesConfDirPath: main + ".d"}, "registry.example/fleet/os")
	testkit.Check(t, err)
	want := []sysregistriesv2.Endpoint{{Location: "gateway.example/registry.example/fleet"}, {Location: "cache.example/all/fleet", PullFromMirror: "digest-only"}}
	if !entry.Insecure || !slices.Equal(entry.Mirrors, want) {
		t.Errorf("podman would read %+v", entry)
	}

	theirs := filepath.Join(root, "etc/containerd/certs.d/registry.example/hosts.toml")
	testkit.Check(t, errors.Join(os.MkdirAll(filepath.Dir(theirs), 0o755), os.WriteFile(theirs, []byte("server = 'x'\n"), 0o644)))
	config.Containerd = true
	_, err = Configure(config)
	testkit.WantError(t, err, "sheaf did not write it")
	result, err := Unconfigure(root)
	if err != nil || len(result.Removed) != 2 || !disk.Exists(theirs) || testkit.Snapshot(t, root)[registriesConf] != before[registriesConf] {
		t.Errorf("removed %q, %v", result.Removed, err)
	}
}

func FuzzRange(f *testing.F) {
	for _, header := range []string{"bytes=5-9", "bytes=-3", "bytes=100-", "bytes=0-1,3-4"} {
		f.Add(header, uint32(200))
	}
	f.Fuzz(func(t *testing.T, header string, size uint32) {
		asked := &request{Request: &http.Request{Header: http.Header{"Range": {header}}}, w: httptest.NewRecorder()}
		if d, err := newResponse(asked, int64(size)); err == nil && (d.start < 0 || d.end > int64(size) || d.start >= d.end && size > 0) {
			t.Fatalf("%q of %d bytes is from %d to %d", header, size, d.start, d.end)
		}
	})
}

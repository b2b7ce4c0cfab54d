package registry

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// insecure allows plain HTTP and does not dawdle between attempts.
func insecure() Options { return Options{TLSVerify: new(false), Backoff: time.Microsecond} }

func open(t *testing.T, s *rt.Server, opts Options) *Repository {
	t.Helper()
	client := NewClient(opts)
	t.Cleanup(func() { _ = client.Close() })
	repo, _, err := client.Destination(s.Host + "/fleet/os")
	testkit.Check(t, err)
	return repo
}

func upload(ctx context.Context, repo *Repository, data []byte) (v1.Descriptor, error) {
	blob := v1.Descriptor{Digest: digest.FromBytes(data), Size: int64(len(data))}
	return blob, repo.Upload(ctx, blob, func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(data)), nil })
}

func fetch(ctx context.Context, repo *Repository, blob v1.Descriptor, offset int64) ([]byte, error) {
	body, err := repo.BlobFrom(ctx, blob, offset)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	return io.ReadAll(body)
}

var payload = testkit.Noise(1, 100_000)

// seed returns a repository that holds payload.
func seed(t *testing.T, s *rt.Server, opts Options) (*Repository, v1.Descriptor) {
	t.Helper()
	repo := open(t, s, opts)
	blob, err := upload(t.Context(), repo, payload)
	testkit.Check(t, err)
	return repo, blob
}

func wantPayload(t *testing.T, repo *Repository, blob v1.Descriptor, offset int64) {
	t.Helper()
	got, err := fetch(t.Context(), repo, blob, offset)
	testkit.Check(t, err)
	if !bytes.Equal(got, payload[offset:]) {
		t.Fatalf("read %d bytes that differ from the blob's %d", len(got), blob.Size-offset)
	}
}

func TestDownloadsSurviveFaults(t *testing.T) {
	rt.Isolate(t)
	rt.Each(t, func(t *testing.T, s *rt.Server) {
		for name, c := range map[string]struct {
			faults  []rt.Fault
			offset  int64
			maxSent int64
		}{
			"more drops than retries":      {[]rt.Fault{rt.Drop(7000)}, 0, 100_000},
			"drop before the first byte":   {[]rt.Fault{rt.Drop(0).Times(2)}, 0, 100_000},
			"from an offset":               {nil, 90_000, 10_000},
			"from the end":                 {nil, 100_000, 0},
			"range ignored":                {[]rt.Fault{rt.IgnoreRange()}, 90_000, 100_000},
			"range ignored after a drop":   {[]rt.Fault{rt.IgnoreRange(), rt.Drop(60_000).Times(1)}, 0, 160_000},
			"429 with Retry-After":         {[]rt.Fault{rt.Answer(429, "Retry-After", "0").Times(3)}, 0, 100_000},
			"5xx":                          {[]rt.Fault{rt.Answer(500).Times(1), rt.Answer(502).Times(1), rt.Answer(503).Times(2)}, 0, 100_000},
			"5xx when resuming after drop": {[]rt.Fault{rt.Drop(50_000).Times(1), rt.Answer(503).Times(2)}, 0, 100_000},
		} {
			t.Run(name, func(t *testing.T) {
				s.Inject()
				repo, blob := seed(t, s, insecure())
				s.Inject(c.faults...)
				wantPayload(t, repo, blob, c.offset)
				if s.Sent() > c.maxSent {
					t.Errorf("the registry sent %d bytes; want at most %d", s.Sent(), c.maxSent)
				}
			})
		}
	})
}

func TestAStalledDownloadIsResumed(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, rt.InMemory())
	_, blob := seed(t, s, insecure())
	opts := insecure()
	opts.StallTimeout, opts.Retries = 20*time.Millisecond, 100 // A busy machine may add stalls of its own.
	s.Inject(rt.Stall(40_000).Times(1))
	wantPayload(t, open(t, s, opts), blob, 0)
	if len(s.Requests()) < 2 {
		t.Errorf("requests: %q", s.Requests())
	}
}

func TestLastingFaultsEndInABoundedNumberOfRequests(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, rt.InMemory())
	for want, c := range map[string]struct {
		faults   []rt.Fault
		requests int
	}{
		"503 Service Unavailable": {[]rt.Fault{rt.Answer(503)}, DefaultRetries + 1},
		"try again in 1h0m0s":     {[]rt.Fault{rt.Answer(429, "Retry-After", "3600")}, 1},
		"connection to":           {[]rt.Fault{rt.IgnoreRange(), rt.Drop(10_000)}, DefaultRetries + 1},
		"404 Not Found":           {[]rt.Fault{rt.Answer(404)}, 1},
		"holds 0 bytes":           {[]rt.Fault{rt.Answer(200)}, 1},
	} {
		s.Inject()
		repo, blob := seed(t, s, insecure())
		s.Inject(c.faults...)
		_, err := fetch(t.Context(), repo, blob, 0)
		testkit.WantError(t, err, s.Host, want)
		if got := len(s.Requests()); got != c.requests {
			t.Errorf("%s: %d requests, want %d", want, got, c.requests)
		}
	}
}

func TestRange(t *testing.T) {
	rt.Isolate(t)
	rt.Each(t, func(t *testing.T, s *rt.Server) {
		repo, blob := seed(t, s, insecure())
		s.Inject(rt.Drop(300))
		body, err := repo.Range(t.Context(), blob, 500, 1000)
		testkit.Check(t, err)
		defer body.Close()
		testkit.Check(t, iotest.TestReader(body, payload[500:1500]))

		s.Inject(rt.Answer(206, "Content-Range", "bytes 600-700/100000"))
		_, err = repo.Range(t.Context(), blob, 500, 1000)
		testkit.WantError(t, err, "byte 500", "600-700")

		s.Inject(rt.IgnoreRange())
		for range 2 {
			if _, err := repo.Range(t.Context(), blob, 500, 1000); !errors.Is(err, ErrNoRanges) {
				t.Errorf("got %v, want ErrNoRanges", err)
			}
		}
		if len(s.Requests()) != 1 {
			t.Errorf("asked again for a range: %q", s.Requests())
		}
	})
}

func TestBackoffGrowsAndHonoursRetryAfter(t *testing.T) {
	b := backoff{opts: &Options{Retries: 20, Backoff: time.Second}}
	for _, least := range []time.Duration{time.Second, 2 * time.Second, 4 * time.Second, 8 * time.Second, maxBackoff, maxBackoff} {
		if pause, err := b.next(&StatusError{Status: 500}); err != nil || pause < least || pause > least*3/2 {
			t.Errorf("pause %v, %v; want %v and up to half more", pause, err, least)
		}
	}
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for value, want := range map[string]time.Duration{
		"40": 40 * time.Second, now.Add(time.Minute).Format(http.TimeFormat): time.Minute, "-1": 0, "soon": 0,
	} {
		asked := retryAfter(http.Header{"Retry-After": {value}}, now)
		b := backoff{opts: &Options{Retries: 1}}
		if pause, err := b.next(&StatusError{Status: 429, retryAfter: asked}); err != nil || pause != want {
			t.Errorf("Retry-After %q: pause %v, %v; want %v", value, pause, err, want)
		}
	}
}

func TestCancellingEndsAPause(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, rt.InMemory())
	opts := insecure()
	opts.Backoff = time.Hour
	repo, blob := seed(t, s, opts)
	ctx, cancel := context.WithCancel(t.Context())
	s.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.WriteHeader(http.StatusServiceUnavailable)
		time.AfterFunc(10*time.Millisecond, cancel)
	})
	if _, err := fetch(ctx, repo, blob, 0); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestTheMeterSharesOneRate(t *testing.T) {
	m, now := meter{rate: 1000}, time.Now()
	for _, want := range []time.Duration{500 * time.Millisecond, time.Second} {
		if got := m.charge(500, now); got != want-burst {
			t.Errorf("pause %v, want %v", got, want-burst)
		}
	}
	if got := m.charge(1000, now.Add(time.Hour)); got != time.Second-burst {
		t.Errorf("an idle hour was saved up: pause %v", got)
	}
}

func TestLimitRateSlowsBothDirections(t *testing.T) {
	rt.Isolate(t)
	opts := insecure()
	opts.LimitRate = 500_000
	start := time.Now()
	repo, blob := seed(t, rt.Serve(t, rt.InMemory()), opts)
	wantPayload(t, repo, blob, 0)
	// Only a lower bound: a busy machine can make it slower, never faster.
	if took := time.Since(start); took < 250*time.Millisecond {
		t.Errorf("moved 200 kB at 500 kB/s in %v", took)
	}
}

func TestUploads(t *testing.T) {
	rt.Isolate(t)
	rt.Each(t, func(t *testing.T, s *rt.Server) {
		repo := open(t, s, insecure())
		if _, err := repo.Stat(t.Context(), digest.FromBytes(payload)); !errors.Is(err, fs.ErrNotExist) {
			t.Fatalf("before the upload: %v", err)
		}
		s.Inject(rt.Answer(502).Times(1).On("PUT"), rt.Answer(429).Times(1).On("POST"))
		blob, err := upload(t.Context(), repo, payload)
		testkit.Check(t, err)
		wantPayload(t, repo, blob, 0)
		_, err = upload(t.Context(), repo, nil)
		testkit.Check(t, err)

		s.Inject()
		broken := errors.New("input/output error")
		err = repo.Upload(t.Context(), blob, func() (io.ReadCloser, error) { return io.NopCloser(iotest.ErrReader(broken)), nil })
		if !errors.Is(err, broken) || len(s.Requests("POST")) != 1 {
			t.Errorf("a source that cannot be read: %v after %q", err, s.Requests())
		}
	})
}

func TestManifestsAreVerified(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, rt.InMemory())
	img := testkit.Image{}.Build()
	s.PutImage(t, "fleet/os", "v1", img)
	repo := open(t, s, insecure())
	s.Inject(rt.Drop(10).Times(1))
	m, err := repo.Manifest(t.Context(), "v1")
	if err != nil || m.Digest != img.Descriptor.Digest || m.MediaType != v1.MediaTypeImageManifest {
		t.Fatalf("got %v, %v", m.Descriptor, err)
	}
	s.Inject(rt.Corrupt(30))
	for _, ref := range []string{"v1", m.Digest.String()} {
		_, err = repo.Manifest(t.Context(), ref)
		testkit.WantError(t, err, "in place of "+m.Digest.String())
	}
	_, err = repo.Manifest(t.Context(), "sha256:../../x")
	testkit.WantError(t, err, "invalid")
	s.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		_, _ = io.WriteString(w, strings.Repeat(" ", image.MaxManifestSize+1))
	})
	_, err = repo.Manifest(t.Context(), "v1")
	testkit.WantError(t, err, "more than")
}

// Package registrytest owns the registries that tests and benchmarks talk to:
// real ones on 127.0.0.1, behind a proxy that counts bytes, asks for logins
// and injects faults, and models of hosted ones. It also signs images the way cosign does.
package registrytest

import (
	"encoding/pem"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/google/go-containerregistry/pkg/registry"

	"github.com/sheaf/sheaf/internal/testkit"
)

// A Fault stands between the client and the registry.
type Fault func(w http.ResponseWriter, r *http.Request, next http.Handler)

// A Proxy serves a registry, counting what it sends.
type Proxy struct {
	backend http.Handler
	sent    atomic.Int64

	mu       sync.Mutex
	faults   []Fault
	requests []string
}

// NewProxy returns a proxy for backend.
func NewProxy(backend http.Handler) *Proxy { return &Proxy{backend: backend} }

// Inject replaces the faults, of which the first sees a request first, and
// resets the counters.
func (p *Proxy) Inject(faults ...Fault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faults, p.requests = faults, nil
	p.sent.Store(0)
}

// Sent returns the bytes of response bodies since the last Inject.
func (p *Proxy) Sent() int64 { return p.sent.Load() }

// Requests returns, as "METHOD PATH", the requests since the last Inject that
// contain every one of parts.
func (p *Proxy) Requests(parts ...string) []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(p.requests), func(line string) bool { return !containsAll(line, parts) })
}

func containsAll(line string, parts []string) bool {
	return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) })
}

func requestLine(r *http.Request) string { return r.Method + " " + r.URL.Path }

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	p.requests = append(p.requests, requestLine(r))
	handler := p.backend
	for _, fault := range slices.Backward(p.faults) {
		next := handler
		handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fault(w, r, next) })
	}
	p.mu.Unlock()
	handler.ServeHTTP(bodyFilter{w, func(body []byte) (int, error) {
		// Counted first, so that no client has bytes that the count lacks.
		p.sent.Add(int64(len(body)))
		n, err := w.Write(body)
		p.sent.Add(int64(n - len(body)))
		return n, err
	}}, r)
}

// A bodyFilter passes a response's body through a function.
type bodyFilter struct {
	http.ResponseWriter
	write func([]byte) (int, error)
}

func (f bodyFilter) Write(body []byte) (int, error) { return f.write(body) }

// Unwrap lets http.ResponseController flush.
func (f bodyFilter) Unwrap() http.ResponseWriter { return f.ResponseWriter }

// A Server is a Proxy that listens on 127.0.0.1 until the test ends.
type Server struct {
	*Proxy
	// Host is the address and port, as in an image's name.
	Host string
	// HTTP is the listener.
	HTTP *httptest.Server
}

var quiet = log.New(io.Discard, "", 0)

// InMemory returns go-containerregistry's registry, with the referrers API.
// Its repositories share their blobs.
func InMemory() http.Handler {
	return registry.New(registry.Logger(quiet), registry.WithReferrersSupport(true))
}

// Serve starts backend over plain HTTP.
func Serve(t testing.TB, backend http.Handler) *Server {
	return serve(t, backend, (*httptest.Server).Start)
}

// ServeTLS starts backend with a certificate from a CA that nobody trusts.
func ServeTLS(t testing.TB, backend http.Handler) *Server {
	return serve(t, backend, (*httptest.Server).StartTLS)
}

func serve(t testing.TB, backend http.Handler, start func(*httptest.Server)) *Server {
	proxy := NewProxy(backend)
	server := httptest.NewUnstartedServer(proxy)
	server.Config.ErrorLog = quiet
	start(server)
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return &Server{Proxy: proxy, Host: server.Listener.Addr().String(), HTTP: server}
}

// WriteCA puts the CA of a TLS server into dir, as certs.d has it.
func (s *Server) WriteCA(t testing.TB, dir string) {
	t.Helper()
	testkit.Check(t, os.MkdirAll(dir, 0o755))
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.HTTP.Certificate().Raw})
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "ca.crt"), ca, 0o644))
}

// Each runs test against a registry with the referrers API, against
// docker-registry, which has none, and against zot if that is on PATH.
func Each(t *testing.T, test func(*testing.T, *Server)) {
	t.Run("go-containerregistry", func(t *testing.T) { test(t, Serve(t, InMemory())) })
	t.Run("docker-registry", func(t *testing.T) { test(t, Serve(t, Distribution(t))) })
	t.Run("zot", func(t *testing.T) { test(t, Serve(t, Zot(t))) })
}

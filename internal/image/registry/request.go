package registry

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"go.podman.io/image/v5/docker/reference"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/sheaf/sheaf/internal/progress"
)

// A Repository is one repository on one host. It is safe for concurrent use.
type Repository struct {
	client    *Client
	name      reference.Named // nil while only a login to the host is tried
	host      string
	upstream  string
	scopes    []string
	insecure  bool
	patient   bool
	http      *auth.Client
	transport *http.Transport

	logins  func() ([]login, error)
	session atomic.Pointer[session]

	// What has been learnt about the host.
	answered  atomic.Bool
	plainHTTP atomic.Bool
	noRanges  atomic.Bool
	chunkSize atomic.Int64 // of uploads; 0 until a request proves too large
	reachOnce sync.Once
	warnings  sync.Map // the topics that have been warned of
	carried   sync.Map // the digests of the manifests that carriers hold as blobs
}

// Name returns the repository's name, such as "quay.io/example/os".
func (r *Repository) Name() string {
	if r.name == nil {
		return r.host
	}
	return r.name.Name()
}

// A request can be sent any number of times.
type request struct {
	method string
	// path is relative to the repository, unless location is set.
	path     string
	location *url.URL
	header   http.Header
	body     func() (io.ReadCloser, error)
	size     int64
	// want lists the statuses that are not errors. Without any, each 2xx will do.
	want []int
	// limit bounds a document, if it may be larger than a manifest.
	limit int64
}

// do sends a request until it gets a wanted answer or a lasting error.
func (r *Repository) do(ctx context.Context, req request) (resp *http.Response, err error) {
	err = r.retrying(ctx, func() error {
		resp, err = r.send(ctx, req) //nolint:bodyclose // The caller's.
		return err
	})
	return resp, err
}

// send makes one attempt at a request, logging in if it is challenged.
func (r *Repository) send(ctx context.Context, req request) (*http.Response, error) {
	settled := r.answered.Load() // Read first: it is written last.
	plain := r.plainHTTP.Load()
	resp, err := r.roundTrip(ctx, req, plain)
	if err != nil && !plain && r.insecure && !settled && mayBePlainHTTP(err) {
		plain = true
		resp, err = r.roundTrip(ctx, req, plain)
	}
	for try := 0; err == nil && try < maxStaleTokens && refusesToken(resp); try++ {
		discard(resp)
		resp, err = r.roundTrip(ctx, req, plain)
	}
	if err != nil {
		return nil, r.transportError(ctx, err)
	}
	r.plainHTTP.Store(plain)
	r.answered.Store(true)
	r.showWarnings(ctx, resp)
	if !slices.Contains(req.want, resp.StatusCode) && (req.want != nil || resp.StatusCode/100 != 2) {
		defer resp.Body.Close()
		return nil, r.statusError(resp)
	}
	return resp, nil
}

// base is the address at which a registry says whether it wants a login.
func (r *Repository) base() *url.URL { return &url.URL{Scheme: "https", Host: r.host, Path: "/v2/"} }

// showWarnings passes on, once each, the warnings that the specification lets a
// registry send, such as that of a repository's end of life.
func (r *Repository) showWarnings(ctx context.Context, resp *http.Response) {
	for _, value := range resp.Header.Values("Warning") {
		if text, ok := strings.CutPrefix(value, "299 - "); ok {
			r.warnOnce(ctx, text, fmt.Sprintf("%s says: %.*s", r.host, maxSaid, strings.Trim(text, `"`)))
		}
	}
}

func (r *Repository) warnOnce(ctx context.Context, topic, message string) {
	if _, shown := r.warnings.LoadOrStore(topic, true); !shown {
		progress.Warnf(ctx, "%s", message)
	}
}

// maxStaleTokens is how often a request is repeated with yet another token. The
// auth client renews one only once, and requests side by side share it, so even
// a fresh one may have run out by the time it is used.
const maxStaleTokens = 4

// refusesToken reports whether a token that was granted has been turned down,
// for another reason than that it gives too little.
func refusesToken(resp *http.Response) bool {
	return resp.StatusCode == http.StatusUnauthorized && strings.HasPrefix(resp.Request.Header.Get("Authorization"), "Bearer ") &&
		!strings.Contains(resp.Header.Get("WWW-Authenticate"), "insufficient_scope")
}

// mayBePlainHTTP reports whether a failure of HTTPS is one that a host
// without TLS would cause.
func mayBePlainHTTP(err error) bool {
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	return notTLS || errors.Is(err, http.ErrSchemeMismatch) || errors.Is(err, io.EOF) || isDialError(err)
}

func isDialError(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial"
}

func (r *Repository) roundTrip(ctx context.Context, req request, plain bool) (*http.Response, error) {
	target, err := r.address(req, plain)
	if err != nil {
		return nil, err
	}
	out, err := http.NewRequestWithContext(auth.AppendScopesForHost(ctx, r.host, r.scopes...), req.method, target.String(), nil)
	if err != nil {
		return nil, err
	}
	if req.header != nil {
		out.Header = req.header.Clone()
	}
	if req.size > 0 {
		if out.Body, err = req.body(); err != nil {
			return nil, err
		}
		out.GetBody, out.ContentLength = req.body, req.size
	}
	return r.http.Do(out)
}

func (r *Repository) address(req request, plain bool) (target *url.URL, err error) {
	if req.location != nil {
		target = new(*req.location)
	} else if target, err = r.base().Parse("/v2/" + reference.Path(r.name) + "/" + req.path); err != nil {
		return nil, err
	}
	if !r.isOwn(target) {
		if target.Scheme != "https" && !r.insecure {
			return nil, fmt.Errorf("%s sent the request on to %s, which %w", r.host, target.Host, ErrPlainHTTP)
		}
		return target, nil
	}
	target.Scheme, target.Host = "https", r.host
	if plain {
		target.Scheme = "http"
	}
	if r.upstream != "" && !target.Query().Has("ns") {
		target = withQuery(target, "ns", r.upstream)
	}
	return target, nil
}

// isOwn reports whether an address is on the registry's host. One behind a proxy
// often gets its own scheme wrong, and adds or drops the usual port.
func (r *Repository) isOwn(address *url.URL) bool {
	bare := func(host string) string {
		return strings.ToLower(strings.TrimSuffix(strings.TrimSuffix(host, ":443"), ":80"))
	}
	return bare(address.Host) == bare(r.host)
}

// withQuery adds a parameter. Those that a registry put there are opaque, and
// must not be encoded again.
func withQuery(address *url.URL, key, value string) *url.URL {
	longer := *address
	longer.RawQuery = strings.TrimPrefix(address.RawQuery+"&"+key+"="+url.QueryEscape(value), "&")
	return &longer
}

// discard reads what is left of a short answer, so that its connection can be
// used again.
func discard(resp *http.Response) {
	_, _ = io.CopyN(io.Discard, resp.Body, maxErrorSize)
	_ = resp.Body.Close()
}

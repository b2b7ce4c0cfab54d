package registry

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"go.podman.io/image/v5/docker/reference"
	"oras.land/oras-go/v2/registry/remote/auth"
)

// A Repository is one repository on one host. It is safe for concurrent use.
type Repository struct {
	client   *Client
	name     reference.Named
	host     string
	scope    string
	insecure bool
	http     *auth.Client
	login    func() (login, error)

	// What has been learnt about the host.
	answered    atomic.Bool
	plainHTTP   atomic.Bool
	noRanges    atomic.Bool
	noReferrers atomic.Bool
}

// Name returns the repository's name, such as "quay.io/example/os".
func (r *Repository) Name() string { return r.name.Name() }

// A request can be sent any number of times.
type request struct {
	method string
	// path is relative to the repository, unless location is set.
	path     string
	location *url.URL
	header   http.Header
	body     func() (io.ReadCloser, error)
	size     int64
	// want lists the statuses that are not errors.
	want []int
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
	if !slices.Contains(req.want, resp.StatusCode) {
		defer resp.Body.Close()
		return nil, r.statusError(resp)
	}
	return resp, nil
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
	target := "https://"
	if plain {
		target = "http://"
	}
	target += r.host + "/v2/" + reference.Path(r.name) + "/" + req.path
	if req.location != nil {
		if req.location.Scheme != "https" && !r.insecure {
			return nil, errDowngrade
		}
		target = req.location.String()
	}
	out, err := http.NewRequestWithContext(auth.AppendScopesForHost(ctx, r.host, r.scope), req.method, target, nil)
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

// discard reads what is left of a short answer, so that its connection can be
// used again.
func discard(resp *http.Response) {
	_, _ = io.CopyN(io.Discard, resp.Body, maxErrorSize)
	_ = resp.Body.Close()
}

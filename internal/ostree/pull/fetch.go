package pull

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

const (
	connections  = 8
	stallTimeout = time.Minute
	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 5 * time.Second
)

// fetcher reads the files of a repository from a static server or a directory.
type fetcher struct {
	dir     string   // set for a directory
	base    *url.URL // set for a server
	client  *http.Client
	retries int
	stall   time.Duration
	bytes   *atomic.Int64
	fresh   atomic.Bool // ask caches to check back with the server
}

func newFetcher(location string, remote repo.Remote, retries int, bytes *atomic.Int64) (*fetcher, error) {
	f := &fetcher{retries: retries, stall: stallTimeout, bytes: bytes}
	if location != "" && !strings.Contains(location, "://") {
		f.dir = location
		return f, nil
	}
	u, err := url.Parse(location)
	switch {
	case err == nil && u.Scheme == "file":
		f.dir = u.Path
	case err == nil && (u.Scheme == "http" || u.Scheme == "https"):
		f.base = u
		f.client, err = newClient(remote)
	default:
		err = errors.New("its url must be a path or start with http://, https:// or file://; metalinks and mirror lists are not supported")
	}
	return f, err
}

// newClient follows the remote's settings for TLS and a proxy.
func newClient(remote repo.Remote) (*http.Client, error) {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: connections, ForceAttemptHTTP2: true}
	if proxy := remote.Option("proxy"); proxy != "" {
		u, err := url.Parse(proxy)
		if err != nil {
			return nil, errors.New("its proxy is not a URL")
		}
		transport.Proxy = http.ProxyURL(u)
	}
	permissive, err := remote.Flag("tls-permissive", false)
	if err != nil {
		return nil, err
	}
	config := &tls.Config{InsecureSkipVerify: permissive}
	if path := remote.Option("tls-ca-path"); path != "" {
		pem, err := os.ReadFile(path)
		if config.RootCAs = x509.NewCertPool(); err != nil || !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("tls-ca-path %s holds no readable certificate", path)
		}
	}
	if path := remote.Option("tls-client-cert-path"); path != "" {
		cert, err := tls.LoadX509KeyPair(path, remote.Option("tls-client-key-path"))
		if err != nil {
			return nil, fmt.Errorf("tls-client-cert-path: %w", err)
		}
		config.Certificates = []tls.Certificate{cert}
	}
	transport.TLSClientConfig = config
	return &http.Client{Transport: transport}, nil
}

func (f *fetcher) close() {
	if f.client != nil {
		f.client.CloseIdleConnections()
	}
}

// transientError is a failure of the transfer and not of what was sent.
type transientError struct{ error }

func (e transientError) Unwrap() error { return e.error }

// fetch passes a file to read, and starts over if the transfer fails. The error
// for a file that is not there matches fs.ErrNotExist.
func (f *fetcher) fetch(ctx context.Context, name string, read func(io.Reader) error) error {
	if f.base == nil {
		file, err := repo.OpenIn(f.dir, name)
		if err != nil {
			return err
		}
		defer file.Close()
		return read(progress.Reader(ctx, counter{f.bytes}, file))
	}
	for attempt := 0; ; attempt++ {
		err := f.get(ctx, name, read)
		transient, ok := errors.AsType[transientError](err)
		if !ok {
			return err
		}
		if attempt >= f.retries {
			return fmt.Errorf("fetch %s: %w", f.base.JoinPath(name).Redacted(), transient.error)
		}
		if err := pause(ctx, attempt); err != nil {
			return err
		}
	}
}

// pause waits after a failure, and longer for each earlier one.
func pause(ctx context.Context, earlier int) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(min(firstBackoff<<min(earlier, 10), maxBackoff)):
		return nil
	}
}

// counter is a progress.Task that only adds up.
type counter struct{ total *atomic.Int64 }

func (c counter) Add(n int64) { c.total.Add(n) }
func (counter) Done()         {}

func (f *fetcher) get(ctx context.Context, name string, read func(io.Reader) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(f.stall, func() { cancel(fmt.Errorf("nothing came for %s", f.stall)) })
	defer watchdog.Stop()
	target := f.base.JoinPath(name)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target.String(), nil)
	if err != nil {
		return err
	}
	if f.fresh.Load() {
		request.Header.Set("Cache-Control", "no-cache")
	}
	response, err := f.client.Do(request)
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
			return fmt.Errorf("fetch %s: %w; set the remote's tls-ca-path", target.Redacted(), urlErr.Err)
		}
		return transientError{urlErr.Err}
	} else if err != nil {
		return err
	}
	defer response.Body.Close()
	watchdog.Stop()
	switch code := response.StatusCode; {
	case code == http.StatusOK:
		return read(&watchedBody{response.Body, f, watchdog})
	case code >= 500, code == http.StatusTooManyRequests, code == http.StatusRequestTimeout:
		return transientError{fmt.Errorf("HTTP status %d", code)}
	// Object stores answer 403 for what they lack, unless they may be listed.
	case code == http.StatusNotFound, code == http.StatusGone, code == http.StatusForbidden:
		return fmt.Errorf("fetch %s: HTTP status %d: %w", target.Redacted(), code, fs.ErrNotExist)
	default:
		return fmt.Errorf("fetch %s: HTTP status %d", target.Redacted(), code)
	}
}

// watchedBody runs the watchdog only while it waits for the server.
type watchedBody struct {
	body     io.Reader
	fetcher  *fetcher
	watchdog *time.Timer
}

func (w *watchedBody) Read(p []byte) (int, error) {
	w.watchdog.Reset(w.fetcher.stall)
	n, err := w.body.Read(p)
	w.watchdog.Stop()
	w.fetcher.bytes.Add(int64(n))
	if err != nil && err != io.EOF {
		err = transientError{err}
	}
	return n, err
}

// readAll fetches a file of at most limit bytes.
func (f *fetcher) readAll(ctx context.Context, name string, limit int64) (data []byte, err error) {
	err = f.fetch(ctx, name, func(r io.Reader) (err error) {
		if data, err = disk.ReadAtMost(r, limit); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	})
	return data, err
}

// readOptional is readAll for a file that need not exist. Then it returns nil.
func (f *fetcher) readOptional(ctx context.Context, name string, limit int64) ([]byte, error) {
	data, err := f.readAll(ctx, name, limit)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// Package registry speaks the OCI distribution protocol. It finds and logs in
// to registries the way podman does (registries.conf, auth.json, certs.d), and
// it owns every retry, timeout and resumed download, so that callers see a
// blob as one unbroken stream.
package registry

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	"go.podman.io/image/v5/docker/reference"
	"go.podman.io/image/v5/pkg/sysregistriesv2"
	"go.podman.io/image/v5/pkg/tlsclientconfig"
	"oras.land/oras-go/v2/registry/remote/auth"
)

// Environment variables that replace the machine's configuration.
const (
	// ConfVariable names the only registries.conf to read.
	ConfVariable = "CONTAINERS_REGISTRIES_CONF"
	// AuthFileVariable names the only credentials file to read.
	AuthFileVariable = "REGISTRY_AUTH_FILE"
	// CertsVariable names the only certs.d, with a directory for each host.
	CertsVariable = "SHEAF_CERTS_DIR"
)

// Defaults for Options.
const (
	DefaultStallTimeout = 30 * time.Second
	DefaultRetries      = 6
	defaultBackoff      = 250 * time.Millisecond
)

// Options adjust a Client. The zero value behaves as podman does.
type Options struct {
	// AuthFile is the only credentials file to read.
	AuthFile string
	// Credentials, as USER:PASSWORD, replace the files for the registry that
	// a reference names. Mirrors never get them.
	Credentials string
	// CertDir holds certificates for every host, in place of certs.d.
	CertDir string
	// TLSVerify, if set, overrides "insecure" in registries.conf. False
	// allows plain HTTP and unverified certificates.
	TLSVerify *bool
	// LimitRate caps bytes per second over all connections, if it is positive.
	LimitRate int64
	// StallTimeout is how long a connection may move no byte.
	StallTimeout time.Duration
	// Retries is how often a request is repeated without making progress;
	// negative means never.
	Retries int
	// Backoff is the first pause before a retry. Each further one doubles.
	Backoff time.Duration
}

// A Client makes the connections of one command, and meters them together.
type Client struct {
	opts  Options
	meter meter

	mu         sync.Mutex
	transports []*http.Transport
}

// NewClient returns a Client. It reads no file until a name is resolved.
func NewClient(opts Options) *Client {
	sysregistriesv2.InvalidateCache() // It would keep the first registries.conf for ever.
	opts.AuthFile = cmp.Or(opts.AuthFile, os.Getenv(AuthFileVariable))
	opts.StallTimeout = cmp.Or(opts.StallTimeout, DefaultStallTimeout)
	opts.Retries = cmp.Or(opts.Retries, DefaultRetries)
	opts.Backoff = cmp.Or(opts.Backoff, defaultBackoff)
	return &Client{opts: opts, meter: meter{rate: opts.LimitRate}}
}

// Received returns the bytes read from the network so far, headers included.
func (c *Client) Received() int64 { return c.meter.received.Load() }

// Close drops idle connections.
func (c *Client) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.transports {
		t.CloseIdleConnections()
	}
	return nil
}

// An endpoint is one place where a repository may be found.
type endpoint struct {
	name     reference.Named
	insecure bool
	// named is set if this is the registry that the user wrote down.
	named bool
}

type access int

const (
	readOnly access = iota
	readWrite
)

func (c *Client) connect(e endpoint, mode access) (*Repository, error) {
	domain := reference.Domain(e.name)
	r := &Repository{client: c, name: reference.TrimNamed(e.name), host: domain, insecure: e.insecure}
	if domain == dockerHub {
		r.host = dockerHubAPI
	}
	if c.opts.TLSVerify != nil {
		r.insecure = !*c.opts.TLSVerify
	}
	r.login = sync.OnceValues(func() (login, error) { return c.findLogin(e) })
	r.scope = auth.ScopeRepository(reference.Path(e.name), auth.ActionPull)
	stall := c.opts.StallTimeout
	if mode == readWrite {
		r.scope = auth.ScopeRepository(reference.Path(e.name), auth.ActionPull, auth.ActionPush)
		// A registry is silent while it moves an upload into its storage.
		stall *= 10
	}
	transport, err := c.newTransport(domain, r.insecure, stall)
	if err != nil {
		return nil, fmt.Errorf("load certificates for %s: %w", domain, err)
	}
	r.http = &auth.Client{
		Client:     &http.Client{Transport: transport},
		Header:     http.Header{"User-Agent": {"sheaf"}},
		Cache:      auth.NewCache(),
		ClientID:   "sheaf",
		Credential: r.credential,
	}
	return r, nil
}

// newTransport speaks HTTP/1.1 only. Blobs then download over connections of
// their own, and a stall or a slow reader on one leaves the others alone.
func (c *Client) newTransport(domain string, insecure bool, stall time.Duration) (*http.Transport, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, InsecureSkipVerify: insecure}
	dir, err := c.certDir(domain)
	if err == nil && dir != "" {
		err = tlsclientconfig.SetupCertificates(dir, config)
	}
	if err != nil {
		return nil, err
	}
	dialer := &net.Dialer{Timeout: c.opts.StallTimeout}
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return c.meter.wrap(conn, stall), nil
		},
		TLSClientConfig:     config,
		DisableCompression:  true,
		MaxIdleConnsPerHost: 16,
		IdleConnTimeout:     stall / 2,
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.transports = append(c.transports, transport)
	return transport, nil
}

// certDir returns the directory with domain's certificates, or "".
func (c *Client) certDir(domain string) (string, error) {
	if c.opts.CertDir != "" {
		_, err := os.Stat(c.opts.CertDir)
		return c.opts.CertDir, err
	}
	roots := []string{"/etc/containers/certs.d", "/usr/share/containers/certs.d", "/etc/docker/certs.d"}
	if root := os.Getenv(CertsVariable); root != "" {
		roots = []string{root}
	} else if config, err := os.UserConfigDir(); err == nil {
		roots = append([]string{filepath.Join(config, "containers/certs.d")}, roots...)
	}
	for _, root := range roots {
		dir := filepath.Join(root, domain)
		if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
			return dir, err
		}
	}
	return "", nil
}

// Package registry speaks the OCI distribution protocol. It finds and logs in
// to registries the way podman does (registries.conf, auth.json, certs.d), and
// it owns every retry, timeout and resumed download, so that callers see a
// blob as one unbroken stream.
//
// oras-go makes the requests for logins, tags, referrers and the writing of
// manifests; see oras.go. What is written out here, oras-go either cannot do
// (resuming, metering, uploads in chunks, mirrors, plain tags) or does only
// for a registry that keeps to the specification.
package registry

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"sync"
	"time"

	"go.podman.io/image/v5/docker/reference"
	"go.podman.io/image/v5/types"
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
	// AuthFile is the only credentials file to read. It must exist.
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
	// negative means never. If it is set, a host that cannot be reached is tried
	// again too, as a device needs while its network comes up. Otherwise that
	// fails at once, since it is most often a mistyped name.
	Retries int
	// Backoff is the first pause before a retry. Each further one doubles.
	Backoff time.Duration
}

// A Client makes the connections of one command, and meters them together.
type Client struct {
	opts  Options
	meter meter
	// patient says that a host which cannot be reached is tried again.
	patient bool
	// settings selects registries.conf, which it reads on the first call.
	settings func() (*types.SystemContext, error)

	mu         sync.Mutex
	transports []*http.Transport
}

// NewClient returns a Client. It reads no file until a name is resolved.
func NewClient(opts Options) *Client {
	patient := opts.Retries > 0
	opts.StallTimeout = cmp.Or(opts.StallTimeout, DefaultStallTimeout)
	opts.Retries = cmp.Or(opts.Retries, DefaultRetries)
	opts.Backoff = cmp.Or(opts.Backoff, defaultBackoff)
	return &Client{opts: opts, meter: meter{rate: opts.LimitRate}, patient: patient, settings: sync.OnceValues(loadSettings)}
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
	// upstream tells a proxy for several registries which one is meant.
	upstream string
}

type access int

const (
	readOnly access = iota
	readWrite
)

func (c *Client) connect(e endpoint, mode access) (*Repository, error) {
	if file := c.opts.AuthFile; file != "" {
		if _, err := os.Stat(file); err != nil {
			return nil, authFileError(file, err)
		}
	}
	r := &Repository{client: c, name: reference.TrimNamed(e.name), upstream: e.upstream}
	r.logins = sync.OnceValues(func() ([]login, error) { return c.findLogins(e) })
	r.scopes = []string{auth.ScopeRepository(reference.Path(e.name), auth.ActionPull)}
	stall := c.opts.StallTimeout
	if mode == readWrite {
		r.scopes = []string{auth.ScopeRepository(reference.Path(e.name), auth.ActionPull, auth.ActionPush)}
		// A registry is silent while it moves an upload into its storage.
		stall *= 10
		// For reading, Client.Open waits, after it has tried every mirror.
		r.patient = c.patient
	}
	return r, r.prepare(reference.Domain(e.name), e.insecure, stall)
}

// prepare gives r its host, and a client that logs in when it is challenged.
func (r *Repository) prepare(domain string, insecure bool, stall time.Duration) error {
	r.host, r.insecure = domain, insecure
	if domain == dockerHub {
		r.host = dockerHubAPI
	}
	if verify := r.client.opts.TLSVerify; verify != nil {
		r.insecure = !*verify
	}
	transport, err := r.client.newTransport(domain, r.insecure, stall)
	if err != nil {
		return fmt.Errorf("load certificates for %s: %w", domain, err)
	}
	r.transport = transport
	r.http = &auth.Client{
		Client:     &http.Client{Transport: &challenger{repo: r, next: transport}},
		Header:     http.Header{"User-Agent": {UserAgent}},
		Cache:      auth.NewCache(),
		ClientID:   "sheaf",
		Credential: r.credential,
	}
	return nil
}

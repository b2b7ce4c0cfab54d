package registry

import (
	"context"
	"net/http"
	"slices"

	"go.podman.io/image/v5/docker/reference"
)

// UserAgent is how sheaf introduces itself.
const UserAgent = "sheaf"

// Direct opens a repository for reading at its own registry, and at no mirror, as
// a mirror itself must. If anonymous is set, it shows no login and no certificate.
// A program that runs for long closes it after use.
func (c *Client) Direct(name reference.Named, anonymous bool) (*Repository, error) {
	entry, err := c.settingsFor(name.Name())
	if err != nil {
		return nil, err
	}
	r, err := c.connect(endpoint{name: name, insecure: entry != nil && entry.Insecure, named: true}, readOnly)
	if err == nil && anonymous {
		r.logins = func() ([]login, error) { return nil, nil }
		r.transport.TLSClientConfig.Certificates = nil
	}
	return r, err
}

// Close drops the repository's idle connections. Requests that are under way go on.
func (r *Repository) Close() {
	r.transport.CloseIdleConnections()
	r.client.mu.Lock()
	defer r.client.mu.Unlock()
	r.client.transports = slices.DeleteFunc(r.client.transports, func(t *http.Transport) bool { return t == r.transport })
}

// Remote returns a name of the repository whose manifest has been fetched already.
func (r *Repository) Remote(name reference.Named, root Manifest) *Remote {
	return &Remote{Name: name, Root: root, repos: []*Repository{r}}
}

// HasExtension reports whether the registry announces ExtensionHeader.
func (r *Repository) HasExtension(ctx context.Context) bool {
	// This first request finds out whether the host speaks TLS.
	if resp, err := r.send(ctx, request{method: http.MethodGet, location: r.base()}); err == nil {
		discard(resp)
	}
	return r.answered.Load() && r.hasExtension(ctx)
}

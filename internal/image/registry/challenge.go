package registry

import (
	"net/http"
	"sync"

	"oras.land/oras-go/v2/registry/remote/auth"
)

// A challenger asks for a login on behalf of a registry that turns a request
// away without doing so. podman always starts at the base address, so some
// registries ask only there. sheaf does not, which spares each poll a request.
type challenger struct {
	repo *Repository
	next http.RoundTripper

	baseOnce   sync.Once
	challenge  string // the base address's WWW-Authenticate
	secretOnce sync.Once
	hasSecret  bool
}

func (c *challenger) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := c.next.RoundTrip(req)
	if err != nil || req.URL.Host != c.repo.host || resp.Header.Get("WWW-Authenticate") != "" {
		return resp, err
	}
	switch resp.StatusCode {
	case http.StatusUnauthorized:
	case http.StatusForbidden, http.StatusNotFound: // as a private repository may look to a stranger
		if req.Header.Get("Authorization") != "" || !c.knowsSecret(req) {
			return resp, nil
		}
	default:
		return resp, nil
	}
	c.baseOnce.Do(func() { c.challenge = c.askBase(req) })
	if c.challenge != "" {
		resp.StatusCode = http.StatusUnauthorized
		resp.Header.Set("WWW-Authenticate", c.challenge)
	}
	return resp, nil
}

func (c *challenger) knowsSecret(req *http.Request) bool {
	c.secretOnce.Do(func() { c.hasSecret = c.repo.chooseLogin(req.Context()).credential != auth.EmptyCredential })
	return c.hasSecret
}

func (c *challenger) askBase(like *http.Request) string {
	req, err := http.NewRequestWithContext(like.Context(), http.MethodGet, like.URL.Scheme+"://"+like.URL.Host+"/v2/", nil)
	if err != nil {
		return ""
	}
	req.Header.Set("User-Agent", like.UserAgent())
	resp, err := c.next.RoundTrip(req)
	if err != nil {
		return ""
	}
	discard(resp)
	if resp.StatusCode != http.StatusUnauthorized {
		return ""
	}
	return resp.Header.Get("WWW-Authenticate")
}

package mirror

import (
	"fmt"
	"net/http"
	"path"
	"regexp"
	"strings"
	"sync"
	"time"

	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image/registry"
)

// An Upstream is a registry that a mirror stands in for, or a namespace in one.
type Upstream struct{ Host, Path string }

// ParseUpstream reads REGISTRY[/NAMESPACE].
func ParseUpstream(text string) (Upstream, error) {
	plain := strings.TrimSuffix(strings.TrimPrefix(text, registry.Scheme), "/")
	if _, err := reference.WithName(plain + "/any/name"); err != nil || !registry.IsQualified(plain+"/") {
		return Upstream{}, fmt.Errorf("%q is not of the form REGISTRY[/NAMESPACE], as in quay.io/example, without https:// or a tag", text)
	}
	host, namespace, _ := strings.Cut(plain, "/")
	return Upstream{host, namespace}, nil
}

func (u Upstream) String() string { return path.Join(u.Host, u.Path) }

// prefix is the start of the names that ask a mirror for this upstream. A name
// cannot hold the colon of a port, or the brackets of an IPv6 address.
func (u Upstream) prefix() string {
	return path.Join(strings.Trim(notInName.ReplaceAllString(strings.ToLower(u.Host), "_"), "_"), u.Path)
}

var notInName = regexp.MustCompile(`[^a-z0-9.-]+`)

// cutPath returns what follows dir in name, if name is dir or lies below it.
func cutPath(name, dir string) (rest string, ok bool) {
	rest, ok = strings.CutPrefix(name, dir)
	return rest, ok && (rest == "" || rest[0] == '/')
}

// upstreamName returns the repository that a client means. containerd names the
// registry in the parameter ns, and others can put it in front of the name.
func upstreamName(upstreams []Upstream, name, ns string) (reference.Named, error) {
	full := ""
	for _, u := range upstreams {
		if _, within := cutPath(ns+"/"+name, u.String()); within {
			full = ns + "/" + name
		} else if rest, prefixed := cutPath(name, u.prefix()); prefixed && full == "" {
			full = u.String() + rest
		}
	}
	if full == "" && ns == "" && len(upstreams) == 1 {
		full = upstreams[0].String() + "/" + name
	}
	if full == "" {
		return nil, &refusal{http.StatusNotFound, "NAME_UNKNOWN", fmt.Sprintf("%.200q is in none of this mirror's upstream registries", path.Join(ns, name))}
	}
	parsed, err := reference.ParseNormalizedNamed(full)
	if err != nil || !reference.IsNameOnly(parsed) || !registry.IsQualified(full) {
		return nil, &refusal{http.StatusBadRequest, "NAME_INVALID", fmt.Sprintf("%.200q is not the name of a repository", name)}
	}
	return parsed, nil
}

// Limits on the connections that are kept. Making one anew reads the login again,
// so a mirror that runs for months notices a changed password.
const (
	maxConnections = 256
	connectionAge  = 10 * time.Minute
)

// connections keeps the tokens and open connections of each repository.
type connections struct {
	client *registry.Client

	mu    sync.Mutex
	repos map[connectionKey]*registry.Repository
	made  time.Time
	// downUntil holds, for a registry that has not answered, when to ask it again.
	downUntil map[string]time.Time
}

type connectionKey struct {
	name      string
	anonymous bool
}

func (c *connections) to(name reference.Named, anonymous bool) (*registry.Repository, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.repos) >= maxConnections || time.Since(c.made) > connectionAge {
		c.closeLocked()
	}
	key := connectionKey{name.Name(), anonymous}
	if c.repos[key] == nil {
		repo, err := c.client.Direct(name, anonymous)
		if err != nil {
			return nil, err
		}
		c.repos[key] = repo
	}
	return c.repos[key], nil
}

func (c *connections) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closeLocked()
}

func (c *connections) closeLocked() {
	for _, repo := range c.repos {
		repo.Close()
	}
	c.repos, c.made, c.downUntil = map[connectionKey]*registry.Repository{}, time.Now(), map[string]time.Time{}
}

// downTime is how long a gateway answers from its store, once an upstream has
// not answered, before it asks again.
const downTime = 10 * time.Second

func (c *connections) isDown(name reference.Named) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Now().Before(c.downUntil[reference.Domain(name)])
}

func (c *connections) markDown(name reference.Named) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.downUntil[reference.Domain(name)] = time.Now().Add(downTime)
}

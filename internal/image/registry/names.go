package registry

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"go.podman.io/image/v5/docker/reference"
	"go.podman.io/image/v5/pkg/sysregistriesv2"
	"go.podman.io/image/v5/types"
)

// Scheme is the prefix that marks a reference as a registry's.
const Scheme = "docker://"

// loadSettings reads registries.conf afresh. podman's library keeps one copy for
// the process under each root, so spelling the root out leaves alone the copy
// that other users of that library have.
func loadSettings() (*types.SystemContext, error) {
	sys := &types.SystemContext{RootForImplicitAbsolutePaths: "/"}
	if conf := os.Getenv(ConfVariable); conf != "" {
		// The aliases that podman has recorded belong to the machine's file.
		sys.UserShortNameAliasConfPath = filepath.Join(conf+".d", "recorded-aliases")
	}
	_, err := sysregistriesv2.TryUpdatingCache(sys)
	return sys, err
}

// ParseName reads a reference, with or without Scheme, as docker would: a name
// with no registry is on docker.io, and one with no tag or digest is "latest".
// Of a tag and a digest together, the digest counts.
func ParseName(text string) (reference.Named, error) {
	name, err := reference.ParseNormalizedNamed(strings.TrimPrefix(text, Scheme))
	if err != nil {
		return nil, fmt.Errorf("parse reference %q: %w; write REGISTRY/REPOSITORY[:TAG|@DIGEST]", text, err)
	}
	if pinned, ok := name.(reference.Digested); ok {
		return reference.WithDigest(reference.TrimNamed(name), pinned.Digest())
	}
	return reference.TagNameOnly(name), nil
}

// IsQualified reports whether a reference starts with a registry's host.
func IsQualified(text string) bool {
	host, _, found := strings.Cut(strings.TrimPrefix(text, Scheme), "/")
	return found && (strings.ContainsAny(host, ".:") || host == "localhost")
}

// TagOrDigest returns the part of a parsed name that selects a manifest.
func TagOrDigest(name reference.Named) string {
	return name.String()[len(name.Name())+1:]
}

// Candidates returns the full names that a reference may stand for, in the
// order to try them. A short name follows registries.conf: an alias, or else
// the search registries. With Scheme in front it means docker.io, as in skopeo.
func (c *Client) Candidates(text string) ([]reference.Named, error) {
	name, err := ParseName(text)
	if err != nil || IsQualified(text) || strings.HasPrefix(text, Scheme) {
		return []reference.Named{name}, err
	}
	short := text[:strings.IndexAny(text+":", ":@")]
	repositories, err := c.expandShortName(short)
	if err != nil {
		return nil, fmt.Errorf("resolve short name %q: %w", text, err)
	}
	var names []reference.Named
	for _, repository := range repositories {
		if name, err = ParseName(repository + text[len(short):]); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, nil
}

func (c *Client) expandShortName(short string) ([]string, error) {
	sys, err := c.settings()
	if err != nil {
		return nil, err
	}
	mode, err := sysregistriesv2.GetShortNameMode(sys)
	if err != nil {
		return nil, err
	}
	if mode != types.ShortNameModeDisabled {
		alias, _, err := sysregistriesv2.ResolveShortNameAlias(sys, short)
		if err != nil {
			return nil, err
		}
		if alias != nil {
			return []string{alias.Name()}, nil
		}
	}
	hosts, err := sysregistriesv2.UnqualifiedSearchRegistries(sys)
	switch {
	case err != nil:
		return nil, err
	case len(hosts) == 0:
		return nil, fmt.Errorf("registries.conf has no alias or search registry for it; write REGISTRY/%s, or the path of a file", short)
	case len(hosts) > 1 && mode == types.ShortNameModeEnforcing:
		return nil, fmt.Errorf("it could be on any of %s; write the registry too", strings.Join(hosts, ", "))
	}
	repositories := make([]string, len(hosts))
	for i, host := range hosts {
		repositories[i] = host + "/" + short
	}
	return repositories, nil
}

// settingsFor returns name's entry in registries.conf, or nil.
func (c *Client) settingsFor(name string) (*sysregistriesv2.Registry, error) {
	sys, err := c.settings()
	if err != nil {
		return nil, err
	}
	entry, err := sysregistriesv2.FindRegistry(sys, name)
	if err == nil && entry != nil && entry.Blocked {
		err = fmt.Errorf("registry %s is blocked in registries.conf", entry.Prefix)
	}
	return entry, err
}

// pullEndpoints lists name's mirrors and then its own registry. An endpoint
// that is blocked is left out, so a blocked registry is still served by its
// mirrors, as in podman.
func (c *Client) pullEndpoints(name reference.Named) ([]endpoint, error) {
	entry, refusal := c.settingsFor(name.String())
	if entry == nil {
		return []endpoint{{name: name, named: true}}, refusal
	}
	sources, err := entry.PullSourcesFromReference(name)
	if err != nil {
		return nil, err
	}
	var endpoints []endpoint
	for i, source := range sources {
		if _, err := c.settingsFor(source.Reference.String()); err != nil {
			refusal = err
		} else if i < len(sources)-1 || !entry.Blocked {
			named := reference.Domain(source.Reference) == reference.Domain(name)
			endpoints = append(endpoints, endpoint{name: source.Reference, insecure: source.Endpoint.Insecure, named: named, upstream: source.Endpoint.NamespaceProxy})
		}
	}
	if len(endpoints) == 0 {
		return nil, refusal
	}
	return endpoints, nil
}

// Destination opens the repository of a name for writing. Mirrors and
// rewritten locations apply to pulls only, and a short name is refused: a
// guess could publish an image in the wrong place.
func (c *Client) Destination(text string) (*Repository, reference.Named, error) {
	name, err := ParseName(text)
	if err != nil {
		return nil, nil, err
	}
	if !IsQualified(text) && !strings.HasPrefix(text, Scheme) {
		return nil, nil, fmt.Errorf("%q names no registry; write REGISTRY/%[1]s, or ./%[1]s for a file", text)
	}
	entry, err := c.settingsFor(name.String())
	if err != nil {
		return nil, nil, err
	}
	repository, err := c.connect(endpoint{name: name, insecure: entry != nil && entry.Insecure, named: true}, readWrite)
	return repository, name, err
}

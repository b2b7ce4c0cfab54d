package trust

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"go.podman.io/image/v5/docker/reference"
)

// transports are those that podman knows, whether or not sheaf reads them.
var transports = []string{
	"atomic", "containers-storage", "dir", "docker", "docker-archive", "docker-daemon", "oci", "oci-archive", "ostree", "sif", "tarball",
}

// Warnings describes the transports and scopes that no image can ever match.
// Images that were meant to fall under one get a wider rule, which may be laxer.
func (p Policy) Warnings() (warnings []string) {
	if p.rules == nil {
		return nil
	}
	for _, key := range p.rules.keys {
		var problem string
		switch {
		case !strings.EqualFold(key.Path[0], "transports"):
		case len(key.Path) == 2:
			problem = transportProblem(key.Path[1])
		case len(key.Path) == 3 && key.Path[2] != "":
			problem = scopeProblem(key.Path[1], key.Path[2])
		}
		if problem != "" {
			warnings = append(warnings, fmt.Sprintf("policy %s, %s can never match an image: %s", p.path, key, problem))
		}
	}
	return warnings
}

func transportProblem(transport string) string {
	if slices.Contains(transports, transport) {
		return ""
	}
	if tidy := strings.TrimRight(strings.ToLower(transport), ":/"); slices.Contains(transports, tidy) {
		return fmt.Sprintf("write %q", tidy)
	}
	return `there is no such transport; that of registries is "docker"`
}

func scopeProblem(transport, scope string) string {
	switch transport {
	case "docker":
		return nameProblem(scope)
	case "oci", "oci-archive", "docker-archive", "dir":
		return pathProblem(scope)
	case "containers-storage":
		if !strings.HasPrefix(scope, "[") || !strings.Contains(scope, "]") {
			return "start with the storage, as in [overlay@/var/lib/containers/storage]"
		}
	}
	return ""
}

func nameProblem(scope string) string {
	if isNameScope(scope) {
		return ""
	}
	tidy := scope
	if _, rest, hasScheme := strings.Cut(scope, "://"); hasScheme {
		tidy = rest
	}
	tidy = strings.ToLower(strings.TrimRight(strings.TrimSpace(tidy), "/*"))
	if isNameScope(tidy) {
		return fmt.Sprintf("write %q", tidy)
	}
	if full, err := reference.ParseNormalizedNamed(tidy); err == nil && strings.Contains(tidy, "docker.io/") {
		return fmt.Sprintf("write %q", full.String())
	}
	return "a scope is a registry's host, a full name or its start up to a slash, or a wildcard such as *.example.com"
}

func isNameScope(scope string) bool {
	if domain, wildcard := strings.CutPrefix(scope, "*."); wildcard {
		return !strings.ContainsAny(domain, ":/") && isNameScope("host."+domain)
	}
	// ParseNamed accepts only names that are written in full.
	_, asName := reference.ParseNamed(scope)
	_, asPrefix := reference.ParseNamed(scope + "/namespace/image")
	return asName == nil || asPrefix == nil
}

func pathProblem(scope string) string {
	clean := filepath.Clean(scope)
	if resolved, err := filepath.EvalSymlinks(clean); err == nil {
		clean = resolved
	}
	switch {
	case !filepath.IsAbs(scope):
		return "a scope is an absolute path"
	case clean == "/":
		return `write "" for every path`
	case clean != scope:
		return fmt.Sprintf("write %q", clean)
	}
	return ""
}

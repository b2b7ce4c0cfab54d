package image

import (
	"fmt"
	"os"
	"regexp"
	"strings"
)

// Transport is the prefix of a skopeo-style reference.
type Transport string

// The transports. This package opens the three that are local files.
const (
	NoTransport       Transport = ""
	OCILayout         Transport = "oci"
	OCIArchive        Transport = "oci-archive"
	DockerArchive     Transport = "docker-archive"
	Registry          Transport = "docker"
	ContainersStorage Transport = "containers-storage"
	OSTree            Transport = "ostree"
)

// Ref is a reference to an image.
type Ref struct {
	Transport Transport
	// Location is a path for the file transports. For the others it is all that
	// follows the prefix (and "//"), and without a transport the whole text.
	Location string
	// Name chooses among the images of a file transport.
	Name string
}

// ParseRef splits a reference. Text without a known prefix has NoTransport.
func ParseRef(s string) Ref {
	if rest, ok := strings.CutPrefix(s, "docker://"); ok {
		return Ref{Transport: Registry, Location: rest}
	}
	prefix, rest, found := strings.Cut(s, ":")
	switch t := Transport(prefix); {
	case found && (t == ContainersStorage || t == OSTree):
		return Ref{Transport: t, Location: rest}
	case found && t.IsFile():
		if _, err := os.Stat(rest); err == nil { // a path with a colon in it
			return Ref{Transport: t, Location: rest}
		}
		path, name, _ := strings.Cut(rest, ":")
		return Ref{t, path, name}
	}
	return Ref{Location: s}
}

// IsFile reports whether the transport names a layout or an archive.
func (t Transport) IsFile() bool { return t == OCILayout || t == OCIArchive || t == DockerArchive }

func (r Ref) String() string {
	switch {
	case r.Transport == NoTransport:
		return r.Location
	case r.Transport == Registry:
		return "docker://" + r.Location
	case r.Name != "":
		return fmt.Sprintf("%s:%s:%s", r.Transport, r.Location, r.Name)
	}
	return fmt.Sprintf("%s:%s", r.Transport, r.Location)
}

// maxNameLength leaves room for the longest repository, tag and digest.
const maxNameLength = 512

// namePattern is the OCI grammar for ref.name, with the runs of separators and
// the IPv6 hosts that registries allow too.
var namePattern = regexp.MustCompile(`^(\[[0-9a-fA-F:]+\]|[A-Za-z0-9])([A-Za-z0-9_.:@+-]|/[A-Za-z0-9])*$`)

// CheckName accepts the names that an image may have in a layout or the store.
func CheckName(name string) error {
	if len(name) > maxNameLength || !namePattern.MatchString(name) || strings.HasPrefix(name, "sha256:") {
		return fmt.Errorf("%.100q is not a valid image name: use letters, digits and ./:_-, as in example.com/os:stable", name)
	}
	return nil
}

// NameVariants lists what a short name may stand for, best first: itself, with
// the tag "latest", and under localhost and Docker Hub.
func NameVariants(name string) []string {
	tagged := []string{name}
	if full := withTag(name); full != name {
		tagged = append(tagged, full)
	} else if bare, ok := strings.CutSuffix(name, ":latest"); ok {
		tagged = append(tagged, bare)
	}
	var variants []string
	for _, prefix := range []string{"", "localhost/", "docker.io/", "docker.io/library/"} {
		for _, t := range tagged {
			variants = append(variants, prefix+t)
		}
	}
	return variants
}

// SplitTag splits a name at its tag, which is "" if it has none. A digest counts as no tag.
func SplitTag(name string) (repository, tag string) {
	repository, _, _ = strings.Cut(name, "@")
	if colon := strings.LastIndexByte(repository, ':'); colon > strings.LastIndexByte(repository, '/') {
		return repository[:colon], repository[colon+1:]
	}
	return repository, ""
}

// withTag adds the tag "latest" to a name that has no tag or digest.
func withTag(name string) string {
	if strings.ContainsAny(name[strings.LastIndexByte(name, '/')+1:], ":@") {
		return name
	}
	return name + ":latest"
}

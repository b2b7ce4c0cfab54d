package podman

import (
	"strings"

	"go.podman.io/image/v5/docker/reference"
)

// Qualify returns the full name under which podman would keep an image that was
// given this name locally, or false if podman's grammar has no such name.
func Qualify(name string) (string, bool) {
	host, _, nested := strings.Cut(name, "/")
	if !nested || (host != "localhost" && !strings.ContainsAny(host, ".:")) {
		name = "localhost/" + name
	}
	named, err := reference.ParseNormalizedNamed(name)
	if err != nil {
		return "", false
	}
	return reference.TagNameOnly(named).String(), true
}

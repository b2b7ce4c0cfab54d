package trust

import (
	"path/filepath"

	"go.podman.io/image/v5/docker/policyconfiguration"
	"go.podman.io/image/v5/docker/reference"
)

// An Origin is where an image comes from, in the terms of a policy file.
type Origin struct {
	transport string
	scopes    []string        // most specific first
	name      reference.Named // nil unless the transport names images
	path      string          // empty unless the transport reads a path
}

// RegistryOrigin describes an image by the name that the user asked for, with
// its tag or digest. A mirror that serves the image does not change it.
func RegistryOrigin(name reference.Named) Origin {
	return Origin{transport: "docker", scopes: nameScopes(name), name: name}
}

func nameScopes(name reference.Named) []string {
	return append([]string{name.String()}, policyconfiguration.DockerReferenceNamespaces(name)...)
}

// PathOrigin describes an image in a file or directory, read by a transport
// such as "oci" or "oci-archive". Scopes name real paths, so a symlink cannot
// move an image under a laxer rule.
func PathOrigin(transport, path string) (Origin, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return Origin{}, err
	}
	// A pipe has no real path, and only the transport's default applies to it.
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	origin := Origin{transport: transport, path: path}
	for ; path != "/"; path = filepath.Dir(path) {
		origin.scopes = append(origin.scopes, path)
	}
	return origin, nil
}

// StorageOrigin describes an image in a containers-storage root that uses the
// overlay driver. name is nil when the image is given by its id.
func StorageOrigin(root string, name reference.Named) Origin {
	origin := Origin{transport: "containers-storage", name: name}
	store := "[overlay@" + root + "]"
	if name != nil {
		for _, scope := range nameScopes(name) {
			origin.scopes = append(origin.scopes, store+scope)
		}
	}
	origin.scopes = append(origin.scopes, store, "["+root+"]")
	return origin
}

package trust

import (
	"errors"
	"fmt"
	"strings"

	"go.podman.io/image/v5/docker/reference"
)

// An identityRule is a policy's signedIdentity: how the name in a signature
// must relate to the name under which the image is wanted.
type identityRule struct {
	Type         string `json:"type"`
	Reference    string `json:"dockerReference"`
	Repository   string `json:"dockerRepository"`
	Prefix       string `json:"prefix"`
	SignedPrefix string `json:"signedPrefix"`
}

// matcher returns the test that a signed name must pass. wanted is nil for
// transports that give an image no name.
func (r identityRule) matcher(wanted reference.Named) (func(signed reference.Named) bool, error) {
	var match func(wanted, signed reference.Named) bool
	var err error
	switch r.Type {
	case "matchExact":
		match = sameReference
	case "matchRepoDigestOrExact":
		match = sameTagOrPinned
	case "matchRepository":
		match = sameRepository
	case "exactReference":
		match = sameReference
		wanted, err = reference.ParseNormalizedNamed(r.Reference)
	case "exactRepository":
		match = sameRepository
		wanted, err = reference.ParseNormalizedNamed(r.Repository)
	case "remapIdentity":
		match = sameTagOrPinned
		wanted, err = r.remap(wanted)
	default:
		return nil, fmt.Errorf("sheaf cannot check signedIdentity %q; it knows matchExact, matchRepoDigestOrExact, matchRepository, exactReference, exactRepository and remapIdentity", r.Type)
	}
	if err != nil {
		return nil, fmt.Errorf("signedIdentity %s: %w", r.Type, err)
	}
	if wanted == nil {
		return nil, fmt.Errorf("signedIdentity %s needs a registry name and this source has none; use exactRepository or exactReference", r.Type)
	}
	return func(signed reference.Named) bool { return match(wanted, signed) }, nil
}

func (r identityRule) remap(wanted reference.Named) (reference.Named, error) {
	if r.Prefix == "" || r.SignedPrefix == "" {
		return nil, errors.New("prefix and signedPrefix are both required")
	}
	if wanted == nil || wanted.Name() != r.Prefix && !strings.HasPrefix(wanted.Name(), r.Prefix+"/") {
		return wanted, nil
	}
	return reference.ParseNamed(r.SignedPrefix + strings.TrimPrefix(wanted.String(), r.Prefix))
}

func sameRepository(wanted, signed reference.Named) bool { return wanted.Name() == signed.Name() }

func sameReference(wanted, signed reference.Named) bool {
	return !reference.IsNameOnly(signed) && wanted.String() == signed.String()
}

// sameTagOrPinned lets a pull by digest use a signature made for any tag of
// the repository. As in podman, a signature that names no tag never matches.
func sameTagOrPinned(wanted, signed reference.Named) bool {
	if _, tagged := wanted.(reference.Tagged); tagged {
		return sameReference(wanted, signed)
	}
	return !reference.IsNameOnly(signed) && sameRepository(wanted, signed)
}

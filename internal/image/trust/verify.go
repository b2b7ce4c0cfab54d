package trust

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
)

// Requirements are the signatures that an image must have, all of them. With
// none, every image passes.
type Requirements []requirement

// A requirement is met by one signature from any of its keys.
type requirement struct {
	keys       []publicKey
	demandedBy string // for messages
	// matches, unless nil, judges the name in a signature by identityRule.
	matches      func(signed reference.Named) bool
	identityRule string
}

// RequireKey demands a signature, under any name, by one of the keys in a PEM
// file. With an empty path it demands nothing.
func RequireKey(path string) (Requirements, error) {
	if path == "" {
		return nil, nil
	}
	keys, err := loadKeys(path)
	if err != nil {
		return nil, err
	}
	return Requirements{{keys: keys, demandedBy: path}}, nil
}

// Verify checks the signatures among img.Attachments. One counts if it is for
// the image's manifest, or for an index that lists it and is in img.Parents or
// img.Attachments. Verify reads no layer.
func (required Requirements) Verify(img *image.Image) error {
	if len(required) == 0 {
		return nil
	}
	var sigs []signature
	var damage error
	for _, a := range img.Attachments {
		found, err := readSignatures(a)
		sigs, damage = append(sigs, found...), cmp.Or(damage, err)
	}
	vouching := Vouching(img)
	for _, r := range required {
		err := cmp.Or(damage, errors.New("it has no signature; sign it with cosign"))
		if len(sigs) > 0 {
			err = r.check(sigs, vouching)
		}
		if err != nil {
			return fmt.Errorf("verify %s against %s: %w", image.Short(img.Digest()), r.demandedBy, err)
		}
	}
	return nil
}

// Vouching lists the digests whose signatures cover img: its own, and then
// those of the indexes that it carries and that lead to it.
func Vouching(img *image.Image) []digest.Digest {
	listed := map[digest.Digest][]v1.Descriptor{}
	var indexes []digest.Digest
	for _, a := range slices.Concat(img.Parents, img.Attachments) {
		if index, err := image.ParseIndex(a.Raw); err == nil && image.IsIndex(a.Raw) {
			d := digest.FromBytes(a.Raw)
			listed[d], indexes = index.Manifests, append(indexes, d)
		}
	}
	vouching := []digest.Digest{img.Digest()}
	for i := 0; i < len(vouching); i++ {
		isChild := func(d v1.Descriptor) bool { return d.Digest == vouching[i] }
		for _, index := range indexes {
			if !slices.Contains(vouching, index) && slices.ContainsFunc(listed[index], isChild) {
				vouching = append(vouching, index)
			}
		}
	}
	return vouching
}

// check returns nil, or why the signature that came nearest does not do.
func (r requirement) check(sigs []signature, vouching []digest.Digest) error {
	var notThisImage, notThisName error
	for _, s := range sigs {
		if !slices.ContainsFunc(r.keys, func(k publicKey) bool { return k.verifies(s.signed, s.proof) }) {
			continue
		}
		claims, err := s.parse(s.statement)
		if err != nil {
			notThisImage = fmt.Errorf("what the key signed is unusable: %w", err)
		}
		for _, c := range claims {
			if !slices.Contains(vouching, c.manifest) {
				notThisImage = fmt.Errorf("the signature is for another image, %.80q", c.manifest)
			} else if notThisName = r.checkName(c.identity); notThisName == nil {
				return nil
			}
		}
	}
	return cmp.Or(notThisName, notThisImage, errors.New("none of its signatures was made with that key"))
}

func (r requirement) checkName(identity string) error {
	if r.matches == nil {
		return nil
	}
	if identity == "" {
		return fmt.Errorf("the signature names no image, so %s cannot be checked; sign with cosign --new-bundle-format=false", r.identityRule)
	}
	signed, err := reference.ParseNormalizedNamed(identity)
	if err != nil || !r.matches(signed) {
		return fmt.Errorf("the signature is for the name %.200q, which signedIdentity %s does not allow", identity, r.identityRule)
	}
	return nil
}

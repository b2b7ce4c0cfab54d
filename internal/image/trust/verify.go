package trust

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/signature"
)

// Reasons for a refusal that the signer, or the user's configuration, can mend.
var (
	ErrNoOpenPGP = errors.New("it has no signature made with OpenPGP")
	ErrNoName    = errors.New("the signature names no image")
)

// Requirements are the signatures that an image must have, all of them. With
// none, every image passes.
type Requirements []requirement

// A requirement is met by one signature from any of its signers.
type requirement struct {
	signers    []signer
	demandedBy string // for messages
	// matches, unless nil, judges the name in a signature by identityRule.
	matches      func(signed reference.Named) bool
	identityRule string
}

// A Proof is the signature that met a requirement.
type Proof struct {
	// DemandedBy is the scope of a policy, or the signers that the user named.
	DemandedBy string           `json:"demanded_by"`
	Format     signature.Format `json:"format"`
	// Signer is a key, or the holder of a certificate.
	Signer string `json:"signer"`
	// Subject is the image's digest, or that of an index that lists it.
	Subject digest.Digest `json:"subject"`
	// Name is what the signer calls the image, if anything.
	Name string `json:"name"`
}

// Verify is Prove for a caller that needs only the verdict.
func (required Requirements) Verify(ctx context.Context, img *image.Image) error {
	_, err := required.Prove(ctx, img)
	return err
}

// Prove finds a signature for each requirement among img's attachments. One
// counts if it is for the image's manifest, or for an index that lists it and is
// among its parents or attachments. Prove reads no layer.
func (required Requirements) Prove(ctx context.Context, img *image.Image) ([]Proof, error) {
	if len(required) == 0 {
		return nil, nil
	}
	attachments, err := img.Attachments(ctx)
	if err != nil {
		return nil, err
	}
	signatures, damage := signature.Read(attachments...)
	vouching := vouchingFor(img.Digest(), slices.Concat(img.Parents, attachments))
	var proofs []Proof
	for _, r := range required {
		proof, err := r.prove(signatures, vouching, damage)
		if err != nil {
			return nil, fmt.Errorf("verify %s against %s: %w", image.Short(img.Digest()), r.demandedBy, err)
		}
		proofs = append(proofs, proof)
	}
	return proofs, nil
}

// vouchingFor lists the digests whose signatures cover a manifest: its own, and
// then those of the indexes among carried that lead to it.
func vouchingFor(manifest digest.Digest, carried []image.Artifact) []digest.Digest {
	listed := map[digest.Digest][]v1.Descriptor{}
	var indexes []digest.Digest
	for _, a := range carried {
		if index, err := image.ParseIndex(a.Raw); err == nil && image.IsIndex(a.Raw) {
			d := digest.FromBytes(a.Raw)
			listed[d], indexes = index.Manifests, append(indexes, d)
		}
	}
	vouching := []digest.Digest{manifest}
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

// prove returns the first signature that does, or else why the one that came
// nearest does not.
func (r requirement) prove(signatures []signature.Signature, vouching []digest.Digest, damage error) (Proof, error) {
	var notThisName, notThisImage, notVouchedFor, notThisSigner error
	for _, s := range signatures {
		for _, signer := range r.signers {
			if signer.openPGP != (s.Format() == signature.OpenPGP) {
				continue
			}
			content, err := s.Content()
			if err != nil {
				damage = cmp.Or(damage, fmt.Errorf("read signature %s: %w", image.Short(digest.FromBytes(s.Payload)), err))
				continue
			}
			who, err := signer.made(s, content)
			if errors.Is(err, errStranger) {
				notThisSigner = err
				continue
			} else if err != nil {
				notVouchedFor = fmt.Errorf("the signature does not count: %w", err)
				continue
			}
			claims, err := content.Claims()
			if err != nil {
				notThisImage = fmt.Errorf("what the key signed is unusable: %w", err)
			}
			for _, c := range claims {
				if !slices.Contains(vouching, c.Manifest) {
					notThisImage = fmt.Errorf("the signature is for another image, %.80q", c.Manifest)
				} else if notThisName = r.checkName(c.Name); notThisName == nil {
					return Proof{r.demandedBy, s.Format(), who, c.Manifest, c.Name}, nil
				}
			}
		}
	}
	return Proof{}, cmp.Or(notThisName, notThisImage, notVouchedFor, notThisSigner, damage, r.noSignature())
}

func (r requirement) noSignature() error {
	if slices.ContainsFunc(r.signers, func(s signer) bool { return !s.openPGP }) {
		return errors.New("it has no signature; sign it with cosign")
	}
	return ErrNoOpenPGP
}

func (r requirement) checkName(identity string) error {
	if r.matches == nil {
		return nil
	}
	if identity == "" {
		return fmt.Errorf("%w, so signedIdentity %s cannot be checked", ErrNoName, r.identityRule)
	}
	signed, err := reference.ParseNormalizedNamed(identity)
	if err != nil || !r.matches(signed) {
		return fmt.Errorf("the signature is for the name %.200q, which signedIdentity %s does not allow", identity, r.identityRule)
	}
	return nil
}

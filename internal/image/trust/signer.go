package trust

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/pgp"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/image/trust/sigstore"
)

// errStranger is the least telling reason for which a signature does not count.
var errStranger = errors.New("none of its signatures was made with that key")

// A signer is someone whose signatures count.
type signer struct {
	// openPGP tells a signer with OpenPGP keys from one that uses sigstore.
	openPGP bool
	// made checks that the signer made s, and says with which key or certificate.
	made func(s signature.Signature, content signature.Content) (who string, err error)
}

func openPGPSigner(keys pgp.Keys) signer {
	return signer{true, func(_ signature.Signature, content signature.Content) (string, error) {
		sig, err := pgp.Verify(keys, content.Signed, content.Proofs[0])
		// Red Hat adds signatures of a kind that is too new to be read, beside the usual ones.
		if errors.Is(err, pgp.ErrUnknownKey) || errors.Is(err, pgp.ErrMalformed) {
			return "", errStranger
		} else if err != nil {
			return "", fmt.Errorf("key %s: %w", sig.KeyID, err)
		}
		return strings.TrimSpace("key " + sig.KeyID + " " + sig.Signer), nil
	}}
}

// keySigner has any of keys, and enters its signatures in a log if root has one.
func keySigner(keys []publicKey, root sigstore.Root) signer {
	return signer{false, func(s signature.Signature, content signature.Content) (string, error) {
		i := slices.IndexFunc(keys, func(k publicKey) bool { return k.made(content) })
		if i < 0 {
			return "", errStranger
		}
		der, _ := x509.MarshalPKIXPublicKey(keys[i].public) // checkAlgorithm lets in no key that fails.
		return "key " + image.Short(digest.FromBytes(der)), root.VerifyLogged(s, keys[i])
	}}
}

// certifiedSigner has a certificate that vouch trusts and that passes each of checks.
func certifiedSigner(vouch func(signature.Signature) (*x509.Certificate, error), checks ...func(*x509.Certificate) error) signer {
	return signer{false, func(s signature.Signature, content signature.Content) (string, error) {
		leaf, err := vouch(s)
		if err != nil {
			return "", err
		}
		if err := checkAlgorithm(leaf.PublicKey); err != nil {
			return "", fmt.Errorf("its certificate: %w", err)
		}
		if !(publicKey{leaf.PublicKey}).made(content) {
			return "", errors.New("it was not made with the key in its certificate")
		}
		for _, check := range checks {
			if err := check(leaf); err != nil {
				return "", err
			}
		}
		return sigstore.Holder(leaf), nil
	}}
}

func (k publicKey) made(content signature.Content) bool {
	return slices.ContainsFunc(content.Proofs, func(proof []byte) bool { return k.Verifies(content.Signed, proof) })
}

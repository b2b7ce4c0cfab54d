package sigstore

import (
	"cmp"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/sigstore/sigstore-go/pkg/verify"
	sigstoresig "github.com/sigstore/sigstore/pkg/signature"

	"github.com/sheaf/sheaf/internal/image/signature"
)

// A Key is a trusted public key.
type Key interface {
	Public() crypto.PublicKey
	Verifies(message, proof []byte) bool
}

// VerifyLogged checks that one of the root's logs has s as a signature by key.
// A root without logs demands nothing.
func (r Root) VerifyLogged(s signature.Signature, key Key) error {
	if len(r.logs) == 0 {
		return nil
	}
	e, err := readEvidence(s, false)
	if err != nil {
		return err
	}
	return material{Root: r, key: key}.verify(e, verify.WithKey(), verify.WithNoObserverTimestamps())
}

// VerifyKeyless checks that s was made with a certificate from one of the
// root's authorities, which was valid at a time that a log or a timestamp
// authority vouches for. Whose certificate it is, is for the caller to check.
func (r Root) VerifyKeyless(s signature.Signature) (*x509.Certificate, error) {
	e, err := readEvidence(s, true)
	if err != nil {
		return nil, err
	}
	demands := []verify.VerifierOption{verify.WithObserverTimestamps(1)}
	if len(r.certificateLogs) > 0 {
		demands = append(demands, verify.WithSignedCertificateTimestamps(1))
	}
	if err := (material{Root: r, chain: e.chain}).verify(e, verify.WithoutIdentitiesUnsafe(), demands...); err != nil {
		return nil, err
	}
	return e.leaf, nil
}

// VerifyCertificate returns the certificate in s if one of the root's
// authorities issued it and it is valid now. It does not check the signature.
func (r Root) VerifyCertificate(s signature.Signature) (*x509.Certificate, error) {
	e, err := readEvidence(s, true)
	if err != nil {
		return nil, err
	}
	if err := (material{Root: r, chain: e.chain}).checkChain(e.leaf, time.Now()); err != nil {
		return nil, err
	}
	return e.leaf, nil
}

func (m material) checkChain(leaf *x509.Certificate, at time.Time) error {
	var first error
	for _, authority := range m.FulcioCertificateAuthorities() {
		_, err := authority.Verify(leaf, at)
		if err == nil {
			return nil
		}
		first = cmp.Or(first, err)
	}
	return fmt.Errorf("its certificate is not trusted: %w", cmp.Or(first, errors.New("no certificate authority is known")))
}

func (m material) verify(e evidence, signer verify.PolicyOption, demands ...verify.VerifierOption) error {
	if len(m.logs) > 0 {
		demands = append(demands, verify.WithTransparencyLog(1))
	}
	verifier, err := verify.NewVerifier(m, demands...)
	if err != nil {
		return err
	}
	if _, err := verifier.Verify(e.bundle, verify.NewPolicy(e.artifact, signer)); err != nil {
		return cmp.Or(m.explain(verifier, e), err)
	}
	return nil
}

// explain repeats the steps of a verification that has failed, to say which did.
func (m material) explain(verifier *verify.Verifier, e evidence) error {
	if len(m.logs) > 0 && len(e.bundle.GetVerificationMaterial().GetTlogEntries()) == 0 {
		return errors.New("it has no transparency log entry")
	}
	logged, err := verifier.VerifyTransparencyLogInclusion(e.bundle)
	if err != nil {
		return fmt.Errorf("no trusted transparency log vouches for it: %w", err)
	}
	times, err := verifier.VerifyObserverTimestamps(e.bundle, logged)
	if err != nil {
		return errors.New("no trusted log or timestamp authority says when it was made")
	}
	for _, at := range times {
		if err := m.checkChain(e.leaf, at.Timestamp); err != nil {
			return err
		}
	}
	return nil
}

// keyVerifier is a Key as sigstore-go wants it.
type keyVerifier struct{ key Key }

func (v keyVerifier) ValidAtTime(time.Time) bool { return true }

func (v keyVerifier) PublicKey(...sigstoresig.PublicKeyOption) (crypto.PublicKey, error) {
	return v.key.Public(), nil
}

func (v keyVerifier) VerifySignature(proof, message io.Reader, _ ...sigstoresig.VerifyOption) error {
	rawProof, proofErr := io.ReadAll(proof)
	rawMessage, messageErr := io.ReadAll(message)
	if proofErr != nil || messageErr != nil || !v.key.Verifies(rawMessage, rawProof) {
		return errors.New("the key did not make it")
	}
	return nil
}

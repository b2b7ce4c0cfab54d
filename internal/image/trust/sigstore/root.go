// Package sigstore checks what vouches for a signature: transparency log
// entries, signed timestamps and certificate chains. sigstore-go does the
// checking, offline, and no other package of sheaf imports it.
package sigstore

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sigstore/sigstore-go/pkg/root"
	"github.com/sigstore/sigstore/pkg/cryptoutils"
)

// A Root is the logs and authorities that are trusted. It also says what a
// signature must bring: an entry in one of its transparency logs if it has any,
// and a certificate that is in one of its certificate logs if it has any. The
// zero Root trusts and demands nothing.
type Root struct {
	logs, certificateLogs map[string]*root.TransparencyLog
	clocks                []root.TimestampingAuthority
	authorities           []root.CertificateAuthority
}

// ParseTrustedRoot reads a trusted_root.json.
func ParseTrustedRoot(data []byte) (Root, error) {
	parsed, err := root.NewTrustedRootFromJSON(data)
	if err != nil {
		return Root{}, fmt.Errorf("not a sigstore trusted root: %w", err)
	}
	return Root{parsed.RekorLogs(), parsed.CTLogs(), parsed.TimestampingAuthorities(), parsed.FulcioCertificateAuthorities()}, nil
}

// AddLog trusts the Rekor log that has this key, for all time.
func (r *Root) AddLog(key crypto.PublicKey) error {
	der, err := x509.MarshalPKIXPublicKey(key)
	if _, ok := key.(*ecdsa.PublicKey); !ok || err != nil {
		return errors.New("the key of a Rekor log must be an ECDSA key")
	}
	if r.logs == nil {
		r.logs = map[string]*root.TransparencyLog{}
	}
	id := sha256.Sum256(der)
	r.logs[hex.EncodeToString(id[:])] = &root.TransparencyLog{
		ID: id[:], PublicKey: key, HashFunc: crypto.SHA256, SignatureHashFunc: crypto.SHA256, ValidityPeriodStart: time.Unix(0, 0),
	}
	return nil
}

// AddAuthorities trusts each of anchors to issue certificates. The
// intermediates only help to reach an anchor.
func (r *Root) AddAuthorities(anchors, intermediates []*x509.Certificate) {
	for _, anchor := range anchors {
		r.authorities = append(r.authorities, &root.FulcioCertificateAuthority{Root: anchor, Intermediates: intermediates})
	}
}

// ParseCertificates decodes PEM text. There is at least one certificate.
func ParseCertificates(data []byte) ([]*x509.Certificate, error) {
	certificates, err := cryptoutils.UnmarshalCertificatesFromPEM(data)
	if err != nil || len(certificates) == 0 {
		return nil, errors.New("not a list of PEM certificates")
	}
	return certificates, nil
}

// material is a Root as sigstore-go wants it for one signature.
type material struct {
	Root
	// chain is the untrusted intermediates that came with the signature.
	chain []*x509.Certificate
	key   Key
}

func (m material) RekorLogs() map[string]*root.TransparencyLog           { return m.logs }
func (m material) CTLogs() map[string]*root.TransparencyLog              { return m.certificateLogs }
func (m material) TimestampingAuthorities() []root.TimestampingAuthority { return m.clocks }

func (m material) FulcioCertificateAuthorities() []root.CertificateAuthority {
	authorities := slices.Clone(m.authorities)
	for i, authority := range authorities {
		if known, ok := authority.(*root.FulcioCertificateAuthority); ok {
			extended := *known
			extended.Intermediates = slices.Concat(known.Intermediates, m.chain)
			authorities[i] = &extended
		}
	}
	return authorities
}

// PublicKeyVerifier ignores the hint, since the caller has found the key.
func (m material) PublicKeyVerifier(string) (root.TimeConstrainedVerifier, error) {
	if m.key == nil {
		return nil, errors.New("no key is trusted")
	}
	return keyVerifier{m.key}, nil
}

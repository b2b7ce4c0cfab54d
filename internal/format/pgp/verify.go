package pgp

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	v3packet "golang.org/x/crypto/openpgp/packet" //nolint:staticcheck // Frozen, but no other library reads version 3.
)

// Verdicts on a signature that say nothing about a trusted key.
var (
	ErrUnknownKey = errors.New("public key not found")
	ErrMalformed  = errors.New("malformed signature")
)

var (
	errExpired = errors.New("key has expired")
	errBad     = errors.New("bad signature")
)

// A Signature describes a signature packet.
type Signature struct {
	// KeyID is 16 hexadecimal digits, or "unknown" for a malformed packet.
	KeyID string
	Time  time.Time
	// Signer is the key's user ID. It is set only if the signature is good.
	Signer string
}

// Verify checks one signature packet over data. It describes the packet even
// if that is no good.
func Verify(keys Keys, data, signature []byte) (Signature, error) {
	id, created, check := parseSignature(signature)
	if check == nil {
		return Signature{KeyID: "unknown"}, ErrMalformed
	}
	described := Signature{KeyID: fmt.Sprintf("%016X", id), Time: created.UTC()}
	// A key may be listed twice, as when its revocation was imported later.
	now := time.Now()
	if slices.ContainsFunc(keys.KeysById(id), func(key openpgp.Key) bool { return key.Revoked(now) || key.Entity.Revoked(now) }) {
		return described, errors.New("key is revoked")
	}
	signer, err := check(keys, data)
	if err == nil && signer.PrimaryIdentity() != nil {
		described.Signer = signer.PrimaryIdentity().Name
	}
	return described, err
}

// A checker returns the key that signed data, or why none did.
type checker func(keys Keys, data []byte) (*openpgp.Entity, error)

func parseSignature(raw []byte) (keyID uint64, created time.Time, _ checker) {
	parsed, _ := packet.Read(bytes.NewReader(raw))
	if sig, ok := parsed.(*packet.Signature); ok && sig.IssuerKeyId != nil && sig.Hash != 0 {
		return *sig.IssuerKeyId, sig.CreationTime, func(keys Keys, data []byte) (*openpgp.Entity, error) { return check(keys, data, raw) }
	}
	old, err := v3packet.Read(bytes.NewReader(raw))
	if sig, ok := old.(*v3packet.SignatureV3); ok && err == nil {
		return sig.IssuerKeyId, sig.CreationTime, func(keys Keys, data []byte) (*openpgp.Entity, error) { return checkV3(keys, data, sig) }
	}
	return 0, time.Time{}, nil
}

func check(keys Keys, data, signature []byte) (*openpgp.Entity, error) {
	signer, err := openpgp.CheckDetachedSignature(keys, bytes.NewReader(data), bytes.NewReader(signature), nil)
	switch {
	case errors.Is(err, pgperrors.ErrUnknownIssuer):
		return nil, ErrUnknownKey
	case errors.Is(err, pgperrors.ErrKeyExpired):
		return nil, errExpired
	case errors.Is(err, pgperrors.ErrSignatureExpired):
		return nil, errors.New("signature has expired, or is dated in the future")
	case err != nil:
		return nil, errBad
	}
	return signer, nil
}

// checkV3 checks a packet of version 3, with which Red Hat signs its images.
// Only RSA and SHA-2 are accepted, which is what Red Hat uses.
func checkV3(keys Keys, data []byte, sig *v3packet.SignatureV3) (*openpgp.Entity, error) {
	candidates := keys.KeysByIdUsage(sig.IssuerKeyId, packet.KeyFlagSign)
	if len(candidates) == 0 {
		return nil, ErrUnknownKey
	}
	key, now := candidates[0], time.Now()
	primarySignature, _ := key.Entity.PrimarySelfSignature()
	if key.PublicKey.KeyExpired(key.SelfSignature, now) || key.Entity.PrimaryKey.KeyExpired(primarySignature, now) {
		return nil, errExpired
	}
	public, isRSA := key.PublicKey.PublicKey.(*rsa.PublicKey)
	if !isRSA || sig.SigType != v3packet.SigTypeBinary || !slices.Contains([]crypto.Hash{crypto.SHA256, crypto.SHA384, crypto.SHA512}, sig.Hash) {
		return nil, errors.New("a version 3 signature must be binary, and made with RSA and SHA-2")
	}
	hash := sig.Hash.New()
	hash.Write(data)
	if v3packet.NewRSAPublicKey(key.PublicKey.CreationTime, public).VerifySignatureV3(hash, sig) != nil {
		return nil, errBad
	}
	return key.Entity, nil
}

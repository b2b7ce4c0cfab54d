// Package trust decides whether an image may be installed. It evaluates
// containers-policy.json and the signers that a user names, and checks OpenPGP
// and sigstore signatures against them. It never uses the network: what a
// signature needs from a transparency log has to travel with it.
//
// A signature vouches for a manifest digest. The rest of the chain, from
// manifest to config to diff_ids to bytes, is checked by whoever reads the
// image.
package trust

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	_ "crypto/sha256" // Registers crypto.SHA256.
	_ "crypto/sha512" // Registers crypto.SHA384 and crypto.SHA512.
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/sheaf/sheaf/internal/format/pgp"
	"github.com/sheaf/sheaf/internal/format/text"
)

const (
	// maxFileSize bounds key and policy files.
	maxFileSize = 4 << 20
	minRSABits  = 2048
	// maxRSABits keeps the cost of one verification bounded.
	maxRSABits = 16384
)

// A publicKey is an ECDSA, RSA or Ed25519 public key.
type publicKey struct {
	public crypto.PublicKey
}

// parseKeys decodes every public key in PEM text. There is at least one.
func parseKeys(data []byte) ([]publicKey, error) {
	var keys []publicKey
	for rest := text.Normalize(data); ; {
		var block *pem.Block
		if block, rest = pem.Decode(rest); block == nil {
			break
		}
		public, err := parseBlock(block)
		if err != nil {
			return nil, err
		}
		if err := checkAlgorithm(public); err != nil {
			return nil, err
		}
		keys = append(keys, publicKey{public})
	}
	if len(keys) == 0 {
		return nil, errors.New("no PEM public key found; give a file such as cosign.pub")
	}
	return keys, nil
}

func isOpenPGP(data []byte) bool {
	// A binary keyring starts with a public key packet, in the old or the new framing.
	binary := len(data) > 0 && (data[0]&^3 == 0x98 || data[0] == 0xc6)
	return binary || bytes.Contains(text.Normalize(data), []byte("-----BEGIN PGP "))
}

func parseOpenPGPKeys(data []byte) (pgp.Keys, error) {
	keys, err := pgp.ParseKeys(data)
	if err == nil && len(keys) == 0 {
		err = errors.New("it holds no OpenPGP key")
	}
	return keys, err
}

func parseBlock(block *pem.Block) (crypto.PublicKey, error) {
	switch {
	case block.Type == "PUBLIC KEY":
		return x509.ParsePKIXPublicKey(block.Bytes)
	case block.Type == "RSA PUBLIC KEY":
		return x509.ParsePKCS1PublicKey(block.Bytes)
	case strings.HasSuffix(block.Type, "PRIVATE KEY"):
		return nil, errors.New("this is a private key; give the public key, such as cosign.pub")
	default:
		return nil, fmt.Errorf("found a PEM block of type %q; give a public key", block.Type)
	}
}

func checkAlgorithm(public crypto.PublicKey) error {
	switch key := public.(type) {
	case *ecdsa.PublicKey, ed25519.PublicKey:
		return nil
	case *rsa.PublicKey:
		if bits := key.N.BitLen(); bits < minRSABits || bits > maxRSABits {
			return fmt.Errorf("RSA key has %d bits; use %d to %d", bits, minRSABits, maxRSABits)
		}
		return nil
	default:
		return errors.New("unsupported type of key; use ECDSA, RSA or Ed25519")
	}
}

// Public implements sigstore.Key.
func (k publicKey) Public() crypto.PublicKey { return k.public }

// Verifies reports whether k made sig over message. A signature does not say
// which scheme made it, so each scheme that a cosign release has used with
// this kind of key is tried.
func (k publicKey) Verifies(message, sig []byte) bool {
	switch key := k.public.(type) {
	case *ecdsa.PublicKey:
		if ecdsa.VerifyASN1(key, sum(crypto.SHA256, message), sig) {
			return true
		}
		hash, ok := curveHashes[key.Params().BitSize]
		return ok && ecdsa.VerifyASN1(key, sum(hash, message), sig)
	case *rsa.PublicKey:
		hashed := sum(crypto.SHA256, message)
		return rsa.VerifyPKCS1v15(key, crypto.SHA256, hashed, sig) == nil ||
			rsa.VerifyPSS(key, crypto.SHA256, hashed, sig, nil) == nil
	case ed25519.PublicKey:
		return ed25519.Verify(key, message, sig) ||
			ed25519.VerifyWithOptions(key, sum(crypto.SHA512, message), sig, &ed25519.Options{Hash: crypto.SHA512}) == nil
	}
	return false
}

// curveHashes holds the hash that matches each curve larger than P-256.
var curveHashes = map[int]crypto.Hash{384: crypto.SHA384, 521: crypto.SHA512}

func sum(hash crypto.Hash, message []byte) []byte {
	h := hash.New()
	h.Write(message)
	return h.Sum(nil)
}

// Package fsverity owns the fs-verity file digest, which names every object in
// the pool: a Merkle tree over 4096-byte blocks, with no salt.
package fsverity

import (
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"fmt"
)

// Algorithm is a hash function, by the kernel's number for it.
type Algorithm uint8

// The algorithms that the kernel knows.
const (
	SHA256 Algorithm = 1
	SHA512 Algorithm = 2
)

// ParseAlgorithm reads "sha256" or "sha512".
func ParseAlgorithm(name string) (Algorithm, error) {
	for _, a := range []Algorithm{SHA256, SHA512} {
		if name == a.String() {
			return a, nil
		}
	}
	return 0, fmt.Errorf("unknown fs-verity algorithm %q: use sha256 or sha512", name)
}

func (a Algorithm) String() string { return fmt.Sprintf("sha%d", a.Size()*8) }

// Size is the length of a digest in bytes, or 0 if a is not an algorithm.
func (a Algorithm) Size() int {
	switch a {
	case SHA256:
		return sha256.Size
	case SHA512:
		return sha512.Size
	}
	return 0
}

// appendSum appends the plain hash of data to dst.
func (a Algorithm) appendSum(dst, data []byte) []byte {
	if a == SHA256 {
		sum := sha256.Sum256(data)
		return append(dst, sum[:]...)
	}
	sum := sha512.Sum512(data)
	return append(dst, sum[:]...)
}

// Digest is a file's fs-verity digest. It is comparable; the zero value is none.
type Digest struct {
	algorithm Algorithm
	sum       [sha512.Size]byte
}

// FromBytes makes a digest of its raw bytes, whose length gives the algorithm.
func FromBytes(raw []byte) (Digest, error) {
	for _, a := range []Algorithm{SHA256, SHA512} {
		if len(raw) == a.Size() {
			d := Digest{algorithm: a}
			copy(d.sum[:], raw)
			return d, nil
		}
	}
	return Digest{}, fmt.Errorf("an fs-verity digest has 32 or 64 bytes, not %d", len(raw))
}

// Parse reads a digest in hexadecimal.
func Parse(text string) (Digest, error) {
	raw, err := hex.DecodeString(text)
	if err != nil {
		return Digest{}, fmt.Errorf("%q is not an fs-verity digest", text)
	}
	return FromBytes(raw)
}

// Algorithm is the hash function that made d.
func (d Digest) Algorithm() Algorithm { return d.algorithm }

// IsZero reports whether d is no digest.
func (d Digest) IsZero() bool { return d.algorithm == 0 }

// Bytes returns the raw digest.
func (d Digest) Bytes() []byte { return d.sum[:d.algorithm.Size()] }

// String returns the digest in hexadecimal.
func (d Digest) String() string { return hex.EncodeToString(d.Bytes()) }

// ObjectName returns "xx/rest", the place of d below a pool's objects directory.
func (d Digest) ObjectName() string {
	text := d.String()
	return text[:2] + "/" + text[2:]
}

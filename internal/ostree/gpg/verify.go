// Package gpg makes and checks the detached OpenPGP signatures that ostree puts
// on commits and summaries. Checking needs no gpg program.
//
// Limits: a key file is at most MaxKeyFile bytes, and at most MaxSignatures
// signatures are tried.
package gpg

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/object"
)

const (
	// MaxKeyFile bounds a keyring.
	MaxKeyFile = 64 << 20
	// MaxSignatures bounds the signatures on one commit or summary.
	MaxSignatures = 64

	signaturesKey = "ostree.gpgsigs"
)

var signaturesType = gvariant.MustType("aay")

// Keyring is a set of trusted public keys. The zero value trusts nothing.
type Keyring struct{ keys openpgp.EntityList }

// Add trusts the keys in data, which is binary or any number of armoured blocks.
func (k *Keyring) Add(data []byte) error {
	binary, err := dearmor(data)
	if err != nil {
		return err
	}
	keys, err := openpgp.ReadKeyRing(bytes.NewReader(binary))
	if err != nil {
		return fmt.Errorf("not an OpenPGP key: %w; make one with gpg --export", err)
	}
	k.keys = append(k.keys, keys...)
	return nil
}

// AddFile trusts the keys in a file.
func (k *Keyring) AddFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return fmt.Errorf("read keys: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, MaxKeyFile+1))
	if len(data) > MaxKeyFile {
		err = fmt.Errorf("larger than %d bytes", MaxKeyFile)
	}
	if err == nil {
		err = k.Add(data)
	}
	if err != nil {
		return fmt.Errorf("read keys %s: %w", path, err)
	}
	return nil
}

// AddPath trusts the keys in a file, or in every file of a directory.
func (k *Keyring) AddPath(path string) error {
	entries, err := os.ReadDir(path)
	if err != nil {
		return k.AddFile(path)
	}
	for _, e := range entries {
		if !e.IsDir() {
			err = errors.Join(err, k.AddFile(path+"/"+e.Name()))
		}
	}
	return err
}

func dearmor(data []byte) ([]byte, error) {
	const begin = "-----BEGIN PGP "
	if len(data) == 0 || data[0] >= 0x80 && !bytes.HasPrefix(data, []byte("\ufeff")) {
		return data, nil
	}
	blocks := strings.Split(string(data), begin)[1:]
	if len(blocks) == 0 {
		return nil, errors.New("not an OpenPGP key; make one with gpg --export")
	}
	var binary bytes.Buffer
	for _, text := range blocks {
		block, err := armor.Decode(strings.NewReader(begin + text + "\n"))
		if err == nil {
			_, err = binary.ReadFrom(block.Body)
		}
		if err != nil {
			return nil, fmt.Errorf("damaged armour: %w", err)
		}
	}
	return binary.Bytes(), nil
}

// Len counts the keys.
func (k *Keyring) Len() int { return len(k.keys) }

// Export returns the public keys in binary form, as ostree's keyrings hold them.
func (k *Keyring) Export() ([]byte, error) {
	var out bytes.Buffer
	for _, key := range k.keys {
		if err := key.Serialize(&out); err != nil {
			return nil, fmt.Errorf("export key %X: %w", key.PrimaryKey.Fingerprint, err)
		}
	}
	return out.Bytes(), nil
}

// Signature is the verdict on one signature.
type Signature struct {
	KeyID   string    `json:"key_id"`
	Time    time.Time `json:"time"`
	Signer  string    `json:"signer,omitempty"`
	Problem string    `json:"problem,omitempty"` // empty if the signature is good
}

func signatures(detached object.Metadata) []gvariant.Value {
	var list []gvariant.Value
	if v, ok := detached.Get(signaturesKey, signaturesType.String()); ok {
		for i := range min(v.Len(), MaxSignatures) {
			list = append(list, v.Index(i))
		}
	}
	return list
}

// Inspect judges each signature over data that the detached metadata holds.
func (k *Keyring) Inspect(data []byte, detached object.Metadata) []Signature {
	var verdicts []Signature
	for _, sig := range signatures(detached) {
		verdicts = append(verdicts, k.judge(data, sig.Data()))
	}
	return verdicts
}

func (k *Keyring) judge(data, raw []byte) Signature {
	p, _ := packet.Read(bytes.NewReader(raw))
	sig, ok := p.(*packet.Signature)
	if !ok || sig.IssuerKeyId == nil || sig.Hash == 0 {
		return Signature{KeyID: "unknown", Problem: "malformed signature"}
	}
	verdict := Signature{KeyID: fmt.Sprintf("%016X", *sig.IssuerKeyId), Time: sig.CreationTime.UTC()}
	// A key may be listed twice, as when its revocation was imported later.
	for _, key := range k.keys.KeysById(*sig.IssuerKeyId) {
		if now := time.Now(); key.Revoked(now) || key.Entity.Revoked(now) {
			verdict.Problem = "key is revoked"
			return verdict
		}
	}
	signer, err := openpgp.CheckDetachedSignature(k.keys, bytes.NewReader(data), bytes.NewReader(raw), nil)
	switch {
	case errors.Is(err, pgperrors.ErrUnknownIssuer):
		verdict.Problem = "public key not found"
	case errors.Is(err, pgperrors.ErrKeyExpired):
		verdict.Problem = "key has expired"
	case errors.Is(err, pgperrors.ErrSignatureExpired):
		verdict.Problem = "signature has expired, or is dated in the future"
	case err != nil:
		verdict.Problem = "bad signature"
	case signer.PrimaryIdentity() != nil:
		verdict.Signer = signer.PrimaryIdentity().Name
	}
	return verdict
}

// Verify succeeds if at least one signature over data is good.
func (k *Keyring) Verify(data []byte, detached object.Metadata) error {
	var problems []string
	for _, v := range k.Inspect(data, detached) {
		if v.Problem == "" {
			return nil
		}
		problems = append(problems, fmt.Sprintf("key %s: %s", v.KeyID, v.Problem))
	}
	if problems == nil {
		return errors.New("no GPG signature")
	}
	return fmt.Errorf("no valid GPG signature (%s)", strings.Join(problems, "; "))
}

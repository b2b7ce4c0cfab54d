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
	"os"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/format/pgp"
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
type Keyring struct{ keys pgp.Keys }

// Add trusts the keys in data, which is binary or any number of armoured blocks.
func (k *Keyring) Add(data []byte) error {
	keys, err := pgp.ParseKeys(data)
	k.keys = append(k.keys, keys...)
	return err
}

// AddFile trusts the keys in a file.
func (k *Keyring) AddFile(path string) error {
	data, err := disk.ReadFileAtMost(path, MaxKeyFile)
	if err != nil {
		return fmt.Errorf("read keys: %w", err)
	}
	if err := k.Add(data); err != nil {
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
	sig, err := pgp.Verify(k.keys, data, raw)
	verdict := Signature{KeyID: sig.KeyID, Time: sig.Time, Signer: sig.Signer}
	if err != nil {
		verdict.Problem = err.Error()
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

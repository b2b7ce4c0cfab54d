package gpg

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/object"
)

// Signers names the secret keys to sign with. The zero value signs nothing.
type Signers struct {
	// KeyIDs are keys that the gpg program holds. As with ostree, it does the
	// signing, so agents, passphrases and smartcards work.
	KeyIDs  []string
	Homedir string
	// KeyFiles are exported secret keys with no passphrase. They need no gpg.
	KeyFiles []string
}

// Sign returns the detached metadata with a signature over data added for each key.
func (s Signers) Sign(ctx context.Context, data []byte, detached object.Metadata) (object.Metadata, error) {
	if len(s.KeyIDs)+len(s.KeyFiles) == 0 {
		return detached, nil
	}
	sigs := signatures(detached)
	for _, id := range s.KeyIDs {
		sig, err := run(ctx, s.Homedir, data, "--no-armor", "--no-textmode", "--local-user", id, "--detach-sign")
		if err != nil {
			return nil, fmt.Errorf("sign with key %q: %w", id, err)
		}
		sigs = append(sigs, gvariant.Bytes(sig))
	}
	for _, path := range s.KeyFiles {
		sig, err := signWithFile(path, data)
		if err != nil {
			return nil, fmt.Errorf("sign with %s: %w", path, err)
		}
		sigs = append(sigs, gvariant.Bytes(sig))
	}
	if len(sigs) > MaxSignatures {
		return nil, fmt.Errorf("sign: more than %d signatures", MaxSignatures)
	}
	return detached.With(signaturesKey, gvariant.Array(signaturesType.Elem(), sigs...)), nil
}

func signWithFile(path string, data []byte) ([]byte, error) {
	var ring Keyring
	if err := ring.AddFile(path); err != nil {
		return nil, err
	}
	i := slices.IndexFunc(ring.keys, func(e *openpgp.Entity) bool { return e.PrivateKey != nil })
	if i < 0 {
		return nil, errors.New("no secret key; make the file with gpg --export-secret-keys")
	}
	var sig bytes.Buffer
	err := openpgp.DetachSign(&sig, ring.keys[i], bytes.NewReader(data), nil)
	return sig.Bytes(), err
}

// AddHomedir trusts the public keys of a gpg home directory.
func (k *Keyring) AddHomedir(ctx context.Context, homedir string) error {
	keys, err := run(ctx, homedir, nil, "--no-armor", "--export")
	if err != nil {
		return fmt.Errorf("read keys in %s: %w", homedir, err)
	}
	return k.Add(keys)
}

func run(ctx context.Context, homedir string, input []byte, args ...string) ([]byte, error) {
	if homedir != "" {
		args = append([]string{"--homedir", homedir}, args...)
	}
	cmd := exec.CommandContext(ctx, "gpg", append([]string{"--batch", "--quiet"}, args...)...)
	cmd.Stdin = bytes.NewReader(input)
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && ctx.Err() == nil {
		return nil, errors.New(strings.ReplaceAll(strings.TrimSpace(string(exit.Stderr)), "\n", "; "))
	}
	if errors.Is(err, exec.ErrNotFound) {
		return nil, ErrNoGPG
	}
	return out, errors.Join(ctx.Err(), err)
}

// ErrNoGPG says that a key in gpg's keyring cannot be used.
var ErrNoGPG = errors.New("gpg is not installed")

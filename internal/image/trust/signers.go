package trust

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/sheaf/sheaf/internal/format/pgp"
	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/image/trust/sigstore"
)

// Faults in Signers.
var (
	ErrHalfIdentity  = sigstore.ErrHalfIdentity
	ErrNoTrustedRoot = errors.New("a keyless signature can be checked only against a trusted root")
	ErrNoSigner      = errors.New("a trusted root alone does not say who must have signed")
)

// An Identity is what a Fulcio certificate must say of a signer.
type Identity = sigstore.Identity

// Signers are whose signatures a user demands, besides what the policy does.
// The name in such a signature does not matter. The zero value demands nothing.
type Signers struct {
	// Keys are files of PEM or OpenPGP public keys. Any one key will do.
	Keys []string
	// Identity, if it is set, must have made a keyless signature.
	Identity Identity
	// TrustedRoot is a trusted_root.json. If it lists transparency logs, then
	// a signature must be in one, also if it was made with a PEM key.
	TrustedRoot string
}

// RequireKey demands a signature by one of the keys in a file. With an empty
// path it demands nothing.
func RequireKey(path string) (Requirements, error) {
	if path == "" {
		return nil, nil
	}
	return Signers{Keys: []string{path}}.Requirements()
}

// Requirements reads the files that s names.
func (s Signers) Requirements() (all Requirements, err error) {
	keyless := s.Identity != Identity{}
	var root sigstore.Root
	if s.TrustedRoot != "" {
		if len(s.Keys) == 0 && !keyless {
			return nil, ErrNoSigner
		}
		if root, err = readFile("trusted root", s.TrustedRoot, sigstore.ParseTrustedRoot); err != nil {
			return nil, err
		}
	}
	if len(s.Keys) > 0 {
		byKey, err := s.byKey(root)
		if err != nil {
			return nil, err
		}
		all = append(all, byKey)
	}
	if !keyless {
		return all, nil
	}
	matches, err := s.Identity.Matcher()
	if err == nil && s.TrustedRoot == "" {
		root, err = cosignsRoot()
	}
	if err != nil {
		return nil, err
	}
	return append(all, requirement{
		signers:    []signer{certifiedSigner(root.VerifyKeyless, matches)},
		demandedBy: "identity " + cmp.Or(s.Identity.Subject, s.Identity.SubjectPattern),
	}), nil
}

func (s Signers) byKey(root sigstore.Root) (requirement, error) {
	r := requirement{demandedBy: strings.Join(s.Keys, " or ")}
	var openPGP pgp.Keys // In one ring, so that a revocation in any file counts.
	for _, path := range s.Keys {
		keys, err := readFile("key", path, func(data []byte) ([]publicKey, error) {
			if !isOpenPGP(data) {
				return parseKeys(data)
			}
			keys, err := parseOpenPGPKeys(data)
			openPGP = append(openPGP, keys...)
			return nil, err
		})
		if err != nil {
			return r, err
		}
		if len(keys) > 0 {
			r.signers = append(r.signers, keySigner(keys, root))
		}
	}
	if len(openPGP) > 0 {
		r.signers = append(r.signers, openPGPSigner(openPGP))
	}
	return r, nil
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

// cosignsRoot reads the trusted root of the public sigstore instance, from where
// "cosign initialize" keeps it.
func cosignsRoot() (sigstore.Root, error) {
	cache := os.Getenv("TUF_ROOT")
	if cache == "" {
		home, err := os.UserHomeDir()
		if err != nil {
			return sigstore.Root{}, ErrNoTrustedRoot
		}
		cache = filepath.Join(home, ".sigstore/root")
	}
	path := filepath.Join(cache, "tuf-repo-cdn.sigstore.dev/targets/trusted_root.json")
	root, err := readFile("trusted root", path, sigstore.ParseTrustedRoot)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w, and there is none at %s", ErrNoTrustedRoot, path)
	}
	return root, err
}

func readFile[T any](what, path string, parse func([]byte) (T, error)) (parsed T, _ error) {
	data, err := readText(path)
	if err != nil {
		return parsed, fmt.Errorf("read %s: %w", what, err)
	}
	if parsed, err = parse(data); err != nil {
		return parsed, fmt.Errorf("read %s %s: %w", what, path, err)
	}
	return parsed, nil
}

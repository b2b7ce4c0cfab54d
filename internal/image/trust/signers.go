package trust

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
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
	// Saved is a file from Save, which then stands for all of the above.
	Saved string
}

// IsZero reports whether s demands nothing.
func (s Signers) IsZero() bool {
	return len(s.Keys) == 0 && s.Identity == Identity{} && s.TrustedRoot == "" && s.Saved == ""
}

const savedVersion = 1

// loadedSigners are Signers with the content of their files.
type loadedSigners struct {
	Version     int      `json:"version"`
	Keys        []file   `json:"keys,omitempty"`
	Identity    Identity `json:"identity,omitzero"`
	TrustedRoot *file    `json:"trusted_root,omitempty"`
	// CosignsRoot is cosign's copy of a trusted root, which nobody named for keys.
	CosignsRoot *file `json:"cosigns_root,omitempty"`
}

type file struct {
	Path string `json:"path"`
	Data []byte `json:"data"`
}

func readFile(what, path string) (*file, error) {
	data, err := disk.ReadFileAtMost(path, maxFileSize)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", what, err)
	}
	return &file{path, data}, nil
}

// Save returns s with the content of its files, for a demand that is to last
// when they are gone. It returns nothing for the zero value.
func (s Signers) Save() ([]byte, error) {
	loaded, err := s.load()
	if err != nil || s.IsZero() {
		return nil, err
	}
	return json.MarshalIndent(loaded, "", "  ")
}

func (s Signers) load() (loaded loadedSigners, err error) {
	if s.Saved != "" {
		return loadSaved(s.Saved)
	}
	loaded = loadedSigners{Version: savedVersion, Identity: s.Identity}
	for _, path := range s.Keys {
		key, err := readFile("key", path)
		if err != nil {
			return loaded, err
		}
		loaded.Keys = append(loaded.Keys, *key)
	}
	if s.TrustedRoot != "" {
		loaded.TrustedRoot, err = readFile("trusted root", s.TrustedRoot)
	} else if s.Identity != (Identity{}) {
		if _, err = s.Identity.Matcher(); err == nil {
			loaded.CosignsRoot, err = cosignsRoot()
		}
	}
	return loaded, err
}

func loadSaved(path string) (loaded loadedSigners, _ error) {
	saved, err := readFile("the required signers", path)
	if err != nil {
		return loaded, err
	}
	err = text.DecodeStrictJSON(saved.Data, &loaded)
	if loaded.Version > savedVersion {
		err = errors.New("a newer sheaf wrote it")
	} else if err == nil && len(loaded.Keys) == 0 && loaded.Identity == (Identity{}) {
		err = errors.New("it names none")
	}
	if err != nil {
		return loaded, fmt.Errorf("read the required signers in %s: %w", path, err)
	}
	return loaded, nil
}

// Requirements reads the files that s names.
func (s Signers) Requirements() (all Requirements, _ error) {
	loaded, err := s.load()
	if err != nil {
		return nil, err
	}
	if len(loaded.Keys) > 0 {
		byKey, err := loaded.byKey()
		if err != nil {
			return nil, err
		}
		all = append(all, byKey)
	}
	if loaded.Identity != (Identity{}) {
		keyless, err := loaded.keyless()
		if err != nil {
			return nil, err
		}
		all = append(all, keyless)
	}
	if len(all) == 0 && !s.IsZero() {
		return nil, ErrNoSigner
	}
	return all, nil
}

func parseRoot(f *file) (sigstore.Root, error) {
	if f == nil {
		return sigstore.Root{}, nil
	}
	root, err := sigstore.ParseTrustedRoot(text.Normalize(f.Data))
	if err != nil {
		return root, fmt.Errorf("read %s: %w", f.Path, err)
	}
	return root, nil
}

func (s loadedSigners) keyless() (requirement, error) {
	matches, err := s.Identity.Matcher()
	if err != nil {
		return requirement{}, err
	}
	root, err := parseRoot(cmp.Or(s.TrustedRoot, s.CosignsRoot))
	return requirement{
		signers:    []signer{certifiedSigner(root.VerifyKeyless, matches)},
		demandedBy: "identity " + cmp.Or(s.Identity.Subject, s.Identity.SubjectPattern),
	}, err
}

func (s loadedSigners) byKey() (r requirement, _ error) {
	root, err := parseRoot(s.TrustedRoot)
	if err != nil {
		return r, err
	}
	var paths []string
	var pem []publicKey
	var openPGP pgp.Keys // In one ring, so that a revocation in any file counts.
	for _, f := range s.Keys {
		if isOpenPGP(f.Data) {
			var keys pgp.Keys
			keys, err = parseOpenPGPKeys(f.Data)
			openPGP = append(openPGP, keys...)
		} else {
			var keys []publicKey
			keys, err = parseKeys(f.Data)
			pem = append(pem, keys...)
		}
		if err != nil {
			return r, fmt.Errorf("read key %s: %w", f.Path, err)
		}
		paths = append(paths, f.Path)
	}
	r.demandedBy = strings.Join(paths, " or ")
	if len(pem) > 0 {
		r.signers = append(r.signers, keySigner(pem, root))
	}
	if len(openPGP) > 0 {
		r.signers = append(r.signers, openPGPSigner(openPGP))
	}
	return r, nil
}

// cosignsRoot reads the trusted root of the public sigstore instance, from where
// "cosign initialize" keeps it.
func cosignsRoot() (*file, error) {
	cache := os.Getenv("TUF_ROOT")
	if cache == "" {
		home, err := os.UserHomeDir()
		if err != nil {
			return nil, ErrNoTrustedRoot
		}
		cache = filepath.Join(home, ".sigstore/root")
	}
	path := filepath.Join(cache, "tuf-repo-cdn.sigstore.dev/targets/trusted_root.json")
	root, err := readFile("trusted root", path)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w, and there is none at %s", ErrNoTrustedRoot, path)
	}
	return root, err
}

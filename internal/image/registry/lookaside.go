package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/opencontainers/go-digest"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registriesd"
	"github.com/sheaf/sheaf/internal/image/signature"
)

// Limits on the signatures of one manifest in a lookaside or the extension API.
// The count is podman's.
const (
	maxApart     = 128
	maxApartSize = 1 << 20
)

// signaturesApart fetches the signatures that are not manifests in the
// repository. name gives the tag, which can have a lookaside of its own.
func (r *Repository) signaturesApart(ctx context.Context, name reference.Named, subject digest.Digest, extension bool) (found []signature.Signature, failure error) {
	if err := image.CheckDigest(subject); err != nil {
		return nil, err
	}
	if extension {
		found, failure = r.fromExtension(ctx, subject)
	}
	// As in podman, a mirror has its own lookaside.
	if name.Name() != r.name.Name() {
		name = r.name
	}
	settings, err := registriesd.For(name)
	if err != nil || !settings.Read.Exists() {
		return found, cmp.Or(failure, err)
	}
	files, err := r.readLookaside(ctx, settings.Read, subject)
	for i, file := range files {
		s, damage := signature.Decode(file)
		if damage != nil {
			failure = cmp.Or(failure, fmt.Errorf("read %s: %w", settings.Read.URL(subject, i+1).Redacted(), damage))
		} else if s.Format() == signature.OpenPGP || s.Format() == signature.Cosign {
			found = append(found, s)
		}
	}
	return found, cmp.Or(failure, err)
}

// readLookaside returns the files of subject, up to the first that is missing.
func (r *Repository) readLookaside(ctx context.Context, lookaside registriesd.Lookaside, subject digest.Digest) (files [][]byte, _ error) {
	left := int64(maxApartSize)
	for {
		address := lookaside.URL(subject, len(files)+1)
		var file []byte
		err := r.retrying(ctx, func() (err error) {
			file, err = r.readAddress(ctx, address, left+1)
			return err
		})
		left -= int64(len(file))
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return files, nil
		case err != nil:
			return files, err
		case left < 0 || len(files) == maxApart:
			return files, fmt.Errorf("read %s: a lookaside may hold %d signatures of an image, and %d MiB", address.Redacted(), maxApart, maxApartSize>>20)
		}
		files = append(files, file)
	}
}

// readAddress reads the start of a file or a web page. As in podman, a web
// server gets the registry's TLS settings, and never its login.
func (r *Repository) readAddress(ctx context.Context, address *url.URL, limit int64) ([]byte, error) {
	if address.Scheme == "file" {
		f, err := disk.Open(address.Path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		return io.ReadAll(io.LimitReader(f, limit))
	}
	resp, err := r.getWithoutLogin(ctx, address)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err
	}
	if err != nil {
		return nil, lookasideError(address, err, errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET))
	}
	defer resp.Body.Close()
	switch resp.StatusCode {
	case http.StatusOK:
	case http.StatusNotFound:
		return nil, fs.ErrNotExist
	default:
		return nil, &StatusError{Status: resp.StatusCode, message: fmt.Sprintf("read %s: the lookaside answered %d", address.Redacted(), resp.StatusCode)}
	}
	file, err := io.ReadAll(io.LimitReader(resp.Body, limit))
	if err != nil {
		return nil, lookasideError(address, err, true)
	}
	return file, nil
}

// lookasideError is tried again only if a connection broke. Many sites can
// reach their registry but not a vendor's lookaside, and must not wait for it.
func lookasideError(address *url.URL, cause error, broken bool) error {
	err := fmt.Errorf("read %s: %w", address.Redacted(), cause)
	if broken {
		return linkError{err}
	}
	return err
}

func (r *Repository) getWithoutLogin(ctx context.Context, address *url.URL) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address.String(), nil)
	if err != nil {
		return nil, err
	}
	req.Header = r.http.Header.Clone()
	return r.http.Client.Do(req)
}

// putInLookaside adds to the staging directory the signatures that it lacks.
func (r *Repository) putInLookaside(ctx context.Context, subject digest.Digest, signatures []signature.Signature) error {
	settings, err := registriesd.For(r.name)
	if err != nil {
		return err
	}
	if !settings.Write.Exists() || settings.Write.URL(subject, 1).Scheme != "file" {
		return fmt.Errorf("registries.d has no lookaside-staging directory for %s", r.Name())
	}
	files, err := r.readLookaside(ctx, settings.Write, subject)
	if err != nil {
		return err
	}
	for _, s := range signatures {
		file := s.Encode()
		if slices.ContainsFunc(files, func(there []byte) bool { return slices.Equal(there, file) }) {
			continue
		}
		files = append(files, file)
		path := settings.Write.URL(subject, len(files)).Path
		if err := disk.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := disk.WriteFile(path, file, 0o644); err != nil {
			return err
		}
	}
	return nil
}

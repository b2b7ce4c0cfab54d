package registry

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"slices"

	"github.com/opencontainers/go-digest"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/image/signature"
)

// ExtensionHeader is "1" in the answer to /v2/ if a registry keeps OpenPGP
// signatures itself, under /extensions/v2/NAME/signatures/DIGEST. Those of
// OpenShift, Pulp and IBM Cloud do.
const ExtensionHeader = "X-Registry-Supports-Signatures"

const (
	extensionVersion = 2
	extensionType    = "atomic"
)

type extensionList struct {
	Signatures []extensionEntry `json:"signatures"`
}

type extensionEntry struct {
	Version int    `json:"schemaVersion"`
	Name    string `json:"name"`
	Type    string `json:"type"`
	Content []byte `json:"content"`
}

// newExtensionEntry names a signature by its content. The API wants 32 digits.
func newExtensionEntry(subject digest.Digest, s signature.Signature) extensionEntry {
	return extensionEntry{extensionVersion, fmt.Sprintf("%s@%.32s", subject, digest.FromBytes(s.Payload).Encoded()), extensionType, s.Payload}
}

// ExtensionList returns OpenPGP signatures of subject as the extension API lists them.
func ExtensionList(subject digest.Digest, signatures []signature.Signature) []byte {
	list := extensionList{[]extensionEntry{}}
	for _, s := range signatures {
		list.Signatures = append(list.Signatures, newExtensionEntry(subject, s))
	}
	raw, _ := json.Marshal(list) // These types always marshal.
	return raw
}

// ownAddress is a path on the registry's host, which must have answered before.
func (r *Repository) ownAddress(path string) *url.URL {
	address := &url.URL{Scheme: "https", Host: r.host, Path: path}
	if r.plainHTTP.Load() {
		address.Scheme = "http"
	}
	return address
}

// hasExtension asks without a login, since a refusal has the header too.
func (r *Repository) hasExtension(ctx context.Context) bool {
	resp, err := r.getWithoutLogin(ctx, r.ownAddress("/v2/"))
	if err != nil {
		return false
	}
	defer discard(resp)
	return resp.Header.Get(ExtensionHeader) == "1"
}

func (r *Repository) extensionAddress(subject digest.Digest) *url.URL {
	return r.ownAddress("/extensions/v2/" + reference.Path(r.name) + "/signatures/" + subject.String())
}

func (r *Repository) fromExtension(ctx context.Context, subject digest.Digest) (found []signature.Signature, _ error) {
	resp, err := r.do(ctx, request{method: http.MethodGet, location: r.extensionAddress(subject), want: []int{http.StatusOK}})
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	raw, err := io.ReadAll(io.LimitReader(resp.Body, maxApartSize+1))
	if err != nil {
		return nil, r.linkError(err)
	}
	if len(raw) > maxApartSize {
		return nil, fmt.Errorf("%s lists more than %d MiB of them", r.host, maxApartSize>>20)
	}
	var list extensionList
	if err := text.DecodeJSON(raw, &list); err != nil {
		return nil, fmt.Errorf("read the list from %s: %w", r.host, err)
	}
	for _, entry := range list.Signatures {
		if entry.Version == extensionVersion && entry.Type == extensionType && len(found) < maxApart {
			found = append(found, signature.Signature{MediaType: signature.OpenPGPType, Payload: entry.Content})
		}
	}
	return found, nil
}

func (r *Repository) putInExtension(ctx context.Context, subject digest.Digest, signatures []signature.Signature) error {
	there, err := r.fromExtension(ctx, subject)
	if err != nil {
		return err
	}
	for _, s := range signatures {
		if slices.ContainsFunc(there, s.Equal) {
			continue
		}
		entry, err := json.Marshal(newExtensionEntry(subject, s))
		if err != nil {
			return err
		}
		resp, err := r.do(ctx, request{
			method: http.MethodPut, location: r.extensionAddress(subject), header: http.Header{"Content-Type": {"application/json"}},
			body: func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(entry)), nil }, size: int64(len(entry)),
			want: []int{http.StatusCreated},
		})
		if err != nil {
			return fmt.Errorf("store a signature: %w", err)
		}
		discard(resp)
	}
	return nil
}

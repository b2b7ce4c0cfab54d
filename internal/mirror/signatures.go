package mirror

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/opencontainers/go-digest"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/progress"
)

// cosign's signatures are manifests, and pass through like any other. OpenPGP
// signatures lie apart, in a lookaside or behind an extension of the protocol,
// and podman looks for them under the mirror's name. So a mirror offers both.

// lookasidePath is where the mirror's own lookaside is.
const lookasidePath = "/lookaside"

// pingPatience bounds asking the upstreams whether they have the extension.
const pingPatience = 3 * time.Second

// servePing announces the extension only where it is needed, since podman then
// looks in no lookaside: if an upstream has it, or clients have to log in.
func (m *Mirror) servePing(ctx context.Context, w http.ResponseWriter) {
	ctx, cancel := context.WithTimeout(ctx, pingPatience)
	defer cancel()
	if m.guard.wantsLogin() || slices.ContainsFunc(m.opts.Upstreams, func(u Upstream) bool { return m.hasExtension(ctx, u) }) {
		w.Header().Set(registry.ExtensionHeader, "1")
	}
	writeDocument(w, "application/json", []byte("{}"))
}

func (m *Mirror) hasExtension(ctx context.Context, u Upstream) bool {
	if known, ok := m.extensions.Load(u.Host); ok {
		return known.(bool)
	}
	name, err := registry.ParseName(u.String() + "/any")
	if err != nil {
		return false
	}
	repo, err := m.upstreams.to(name, false)
	has := err == nil && repo.HasExtension(ctx)
	m.extensions.Store(u.Host, has)
	m.later(connectionAge, func() { m.extensions.Delete(u.Host) })
	return has
}

func (m *Mirror) openPGPSignatures(ctx context.Context, r *request, subject digest.Digest) ([]signature.Signature, error) {
	artifacts, err := ask(ctx, m, r, func(ctx context.Context) ([]image.Artifact, error) {
		pinned, err := reference.WithDigest(r.name, subject)
		if err != nil {
			return nil, err
		}
		remote, err := r.upstream.Open(ctx, pinned)
		if err != nil {
			return nil, err
		}
		// The client judges what was found, and a lookaside may well be out of reach.
		found, err := remote.SignaturesOf(ctx, subject)
		if err != nil {
			progress.Warnf(ctx, "%v", err)
		}
		return found, nil
	}, func(held heldRepository) ([]image.Artifact, bool) { return held.attachments, held.has(subject) })
	signatures, _ := signature.Read(artifacts...)
	return slices.DeleteFunc(signatures, func(s signature.Signature) bool {
		return s.Format() != signature.OpenPGP || s.Subject() != subject
	}), orUnknown(err, "MANIFEST_UNKNOWN")
}

func (m *Mirror) serveExtension(ctx context.Context, r *request, args []string) error {
	subject, err := parseDigest(args[0])
	if err != nil {
		return err
	}
	signatures, err := m.openPGPSignatures(ctx, r, subject)
	if err == nil {
		writeDocument(r.w, "application/json", registry.ExtensionList(subject, signatures))
	}
	return err
}

func (m *Mirror) serveLookaside(ctx context.Context, r *request, args []string) error {
	signatures, err := m.openPGPSignatures(ctx, r, digest.NewDigestFromEncoded(digest.SHA256, args[0]))
	if err != nil {
		return err
	}
	n, _ := strconv.Atoi(args[1]) // The route lets only small numbers through.
	if n > len(signatures) {
		return errNotFound
	}
	writeDocument(r.w, "application/octet-stream", signatures[n-1].Encode())
	return nil
}

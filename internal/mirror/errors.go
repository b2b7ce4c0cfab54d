package mirror

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
)

// A refusal is an error as the distribution protocol spells it.
type refusal struct {
	status        int
	code, message string
}

func (r *refusal) Error() string { return r.message }

var errNotFound = &refusal{http.StatusNotFound, "NOT_FOUND", "there is nothing at that path"}

// orUnknown gives err the protocol's code for a missing thing, if it says that.
func orUnknown(err error, code string) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, image.ErrNoBlob) {
		return &refusal{http.StatusNotFound, code, err.Error()}
	}
	return err
}

func parseDigest(text string) (digest.Digest, error) {
	d, err := digest.Parse(text)
	if err != nil {
		return "", &refusal{http.StatusBadRequest, "DIGEST_INVALID", fmt.Sprintf("%.100q is not a digest", text)}
	}
	return d, nil
}

// errBegun marks a failure that came after the response's header had gone out.
var errBegun = errors.New("the response was broken off")

// refuse answers with an error. Every client then turns to the registry itself,
// if the request was for a manifest.
func (m *Mirror) refuse(ctx context.Context, w http.ResponseWriter, r *http.Request, err error) {
	answer, own := errors.AsType[*refusal](err)
	status, _ := errors.AsType[*registry.StatusError](err)
	switch {
	case own:
	case status != nil && (status.Status == http.StatusUnauthorized || status.Status == http.StatusForbidden):
		answer = &refusal{http.StatusForbidden, "DENIED", "the upstream registry does not give this to you through the mirror"}
	default:
		// The cause may name the machine's files, so it goes only to the log.
		answer = &refusal{http.StatusBadGateway, "UNAVAILABLE", "the mirror cannot get this from its upstream registry; its log says why"}
	}
	if !own && ctx.Err() == nil {
		m.metrics.failures.Add(1)
		progress.Warnf(ctx, "%s %.300s: %v", r.Method, r.URL.Path, err)
	}
	if errors.Is(err, errBegun) {
		panic(http.ErrAbortHandler) // which drops the connection, short of the stated length
	}
	if answer.status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", `Basic realm="sheaf"`)
		// podman sends no login to a lookaside, and looks for this in the first answer.
		w.Header().Set(registry.ExtensionHeader, "1")
	}
	for _, key := range []string{"Content-Length", "Content-Range", digestHeader} {
		w.Header().Del(key)
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(answer.status)
	_ = json.NewEncoder(w).Encode(map[string][]map[string]string{"errors": {{"code": answer.code, "message": answer.message}}})
}

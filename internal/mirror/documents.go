package mirror

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
)

const digestHeader = "Docker-Content-Digest"

// writeDocument answers with a small body that is in memory.
func writeDocument(w http.ResponseWriter, mediaType string, body []byte) {
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // A client that has gone needs no answer.
}

var tagPattern = regexp.MustCompile(`^` + reference.TagRegexp.String() + `$`)

func (m *Mirror) serveManifest(ctx context.Context, r *request, args []string) error {
	wanted, tag := args[0], ""
	if tagPattern.MatchString(wanted) {
		tag = wanted
	} else if !strings.Contains(wanted, ":") {
		return &refusal{http.StatusNotFound, "MANIFEST_UNKNOWN", fmt.Sprintf("%.200q is not a tag", wanted)}
	} else if _, err := parseDigest(wanted); err != nil {
		return err
	}
	manifest, err := ask(ctx, m, r,
		func(ctx context.Context) (registry.Manifest, error) { return r.upstream.Manifest(ctx, wanted) },
		func(held heldRepository) (registry.Manifest, bool) { return held.manifest(wanted) })
	if err != nil {
		return orUnknown(err, "MANIFEST_UNKNOWN")
	}
	m.served.add(r.name, tag, manifest)
	r.w.Header().Set(digestHeader, string(manifest.Digest))
	r.w.Header().Set("Etag", `"`+string(manifest.Digest)+`"`)
	writeDocument(r.w, manifest.MediaType, manifest.Raw)
	return nil
}

func (m *Mirror) serveTags(ctx context.Context, r *request, _ []string) error {
	tags, err := ask(ctx, m, r, r.upstream.Tags, heldRepository.tags)
	if err != nil {
		return orUnknown(err, "NAME_UNKNOWN")
	}
	query := r.URL.Query()
	slices.Sort(tags)
	tags = slices.DeleteFunc(tags, func(tag string) bool { return tag <= query.Get("last") })
	if n, err := strconv.ParseUint(query.Get("n"), 10, 31); err == nil && int(n) < len(tags) {
		if tags = tags[:n]; n > 0 {
			query.Set("last", tags[n-1])
			r.w.Header().Set("Link", fmt.Sprintf(`<%s?%s>; rel="next"`, r.URL.EscapedPath(), query.Encode()))
		}
	}
	body, err := json.Marshal(struct {
		Name string   `json:"name"`
		Tags []string `json:"tags"`
	}{strings.TrimSuffix(strings.TrimPrefix(r.URL.Path, "/v2/"), "/tags/list"), append([]string{}, tags...)})
	if err == nil {
		writeDocument(r.w, "application/json", body)
	}
	return err
}

// serveReferrers lists what the upstream has, in whichever way it keeps them.
func (m *Mirror) serveReferrers(ctx context.Context, r *request, args []string) error {
	subject, err := parseDigest(args[0])
	if err != nil {
		return err
	}
	referrers, err := ask(ctx, m, r,
		func(ctx context.Context) ([]v1.Descriptor, error) { return r.upstream.Referrers(ctx, subject) },
		func(held heldRepository) ([]v1.Descriptor, bool) { return held.referrers(subject) })
	if err != nil {
		return orUnknown(err, "NAME_UNKNOWN")
	}
	if kind := r.URL.Query().Get("artifactType"); kind != "" {
		referrers = slices.DeleteFunc(referrers, func(d v1.Descriptor) bool { return d.ArtifactType != kind })
		r.w.Header().Set("OCI-Filters-Applied", "artifactType")
	}
	writeDocument(r.w, v1.MediaTypeImageIndex, image.MarshalIndex(referrers))
	return nil
}

package registrytest

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/testkit"
)

// directHeader marks the requests of call, which no Model's proxy limits.
const directHeader = "X-Test-Direct"

// call goes straight to the registry, past the faults and the counters.
func (s *Server) call(t testing.TB, method, target, mediaType string, body []byte, want int) *httptest.ResponseRecorder {
	t.Helper()
	r := httptest.NewRequest(method, "http://"+s.Host+target, bytes.NewReader(body))
	r.Header.Set("Content-Type", mediaType)
	r.Header.Set("Accept", v1.MediaTypeImageManifest+", "+v1.MediaTypeImageIndex)
	r.Header.Set(directHeader, "yes")
	w := httptest.NewRecorder()
	s.backend.ServeHTTP(w, r)
	if w.Code != want && (w.Code != http.StatusOK || !s.Rules().Terse) {
		t.Fatalf("%s %s: status %d: %s", method, target, w.Code, w.Body)
	}
	return w
}

// Put stores a manifest or index with all of its blobs, and returns its name.
// With an empty tag, it is stored by digest.
func (s *Server) Put(t testing.TB, repository, tag string, root v1.Descriptor, blobs testkit.Blobs) string {
	t.Helper()
	base := "/v2/" + repository
	var index v1.Index
	testkit.Check(t, json.Unmarshal(blobs[root.Digest], &index))
	for _, child := range index.Manifests {
		s.Put(t, repository, "", child, blobs)
	}
	for d, blob := range blobs {
		if !bytes.Contains(blobs[root.Digest], []byte(d)) {
			continue
		}
		location := s.call(t, http.MethodPost, base+"/blobs/uploads/", "", nil, http.StatusAccepted).Header().Get("Location")
		separator := "?"
		if bytes.ContainsRune([]byte(location), '?') {
			separator = "&"
		}
		s.call(t, http.MethodPut, location+separator+"digest="+d.String(), "application/octet-stream", blob, http.StatusCreated)
	}
	name := s.Host + "/" + repository + ":" + tag
	if tag == "" {
		tag, name = root.Digest.String(), s.Host+"/"+repository+"@"+root.Digest.String()
	}
	s.call(t, http.MethodPut, base+"/manifests/"+tag, root.MediaType, blobs[root.Digest], http.StatusCreated)
	return name
}

// PutImage stores an image, and returns its name.
func (s *Server) PutImage(t testing.TB, repository, tag string, img testkit.Built) string {
	t.Helper()
	return s.Put(t, repository, tag, img.Descriptor, img.Blobs)
}

// Delete removes a manifest, as a retention rule would.
func (s *Server) Delete(t testing.TB, repository string, d digest.Digest) {
	t.Helper()
	s.call(t, http.MethodDelete, "/v2/"+repository+"/manifests/"+d.String(), "", nil, http.StatusAccepted)
}

// Manifest returns what the registry holds under a tag or digest.
func (s *Server) Manifest(t testing.TB, repository, tagOrDigest string) []byte {
	t.Helper()
	return s.call(t, http.MethodGet, "/v2/"+repository+"/manifests/"+tagOrDigest, "", nil, http.StatusOK).Body.Bytes()
}

// Blob returns a blob that the registry holds.
func (s *Server) Blob(t testing.TB, repository string, d digest.Digest) []byte {
	t.Helper()
	return s.call(t, http.MethodGet, "/v2/"+repository+"/blobs/"+d.String(), "", nil, http.StatusOK).Body.Bytes()
}

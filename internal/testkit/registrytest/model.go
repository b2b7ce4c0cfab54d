package registrytest

import (
	"crypto/rand"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/testkit"
)

// A Model is a registry in memory that follows Rules. Its repositories share
// nothing, and it refuses a manifest whose blobs or children are missing.
type Model struct {
	rules Rules

	mu           sync.Mutex
	repositories map[string]*repository
	uploads      map[string][]byte
}

type repository struct {
	blobs     map[digest.Digest][]byte
	manifests map[digest.Digest]manifest
	order     []digest.Digest // of the manifests, oldest first
	tags      map[string]digest.Digest
}

// NewModel returns an empty registry.
func NewModel(rules Rules) *Model {
	return &Model{rules: rules, repositories: map[string]*repository{}, uploads: map[string][]byte{}}
}

// A reply is an answer before Rules.Terse has been applied to it.
type reply struct {
	status int
	body   []byte
	header map[string]string
}

func refuse(status int, code, detail string) reply {
	message := strings.ToLower(strings.ReplaceAll(code, "_", " "))
	return reply{status: status, body: fmt.Appendf(nil, `{"errors":[{"code":%q,"message":%q,"detail":%q}]}`, code, message, detail)}
}

var route = regexp.MustCompile(`^/v2/(.+)/(manifests|blobs/uploads|referrers|tags)/([^/]*)$|^/v2/(.+)/(blobs)/([^/]+)$`)

func (m *Model) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	answer := m.answer(r, body)
	for name, value := range answer.header {
		w.Header().Set(name, value)
	}
	w.Header().Set("Content-Length", strconv.Itoa(len(answer.body)))
	if m.rules.Terse {
		w.Header()["Content-Type"] = nil // or net/http would guess one
		w.Header().Del("Content-Length")
		w.Header().Del("Docker-Content-Digest")
		if answer.status == http.StatusCreated && !r.URL.Query().Has("mount") {
			answer.status = http.StatusOK
		}
	}
	w.WriteHeader(answer.status)
	if m.rules.Terse {
		_ = http.NewResponseController(w).Flush() // before net/http can count the body
	}
	if r.Method != http.MethodHead {
		_, _ = w.Write(answer.body)
	}
}

func (m *Model) answer(r *http.Request, body []byte) reply {
	m.mu.Lock()
	defer m.mu.Unlock()
	match := route.FindStringSubmatch(r.URL.Path)
	switch {
	case r.URL.Path == "/v2/":
		return reply{status: http.StatusOK}
	case match == nil:
		return reply{status: http.StatusNotFound}
	case m.rules.MaxRequest > 0 && int64(len(body)) > m.rules.MaxRequest && r.Header.Get(directHeader) == "":
		return reply{status: http.StatusRequestEntityTooLarge, body: []byte("<html><body><h1>Too large</h1></body></html>")}
	}
	name, kind, ref := match[1]+match[4], match[2]+match[5], match[3]+match[6]
	repo := m.repositories[name]
	if repo == nil {
		if kind == "tags" {
			return refuse(http.StatusNotFound, "NAME_UNKNOWN", name)
		}
		repo = &repository{blobs: map[digest.Digest][]byte{}, manifests: map[digest.Digest]manifest{}, tags: map[string]digest.Digest{}}
		if r.Method == http.MethodPost {
			m.repositories[name] = repo
		}
	}
	switch kind {
	case "manifests":
		return m.serveManifest(r, repo, ref, body)
	case "referrers":
		return m.serveReferrers(repo, digest.Digest(ref))
	case "tags":
		return serveTags(r, repo)
	case "blobs":
		return serveBlob(r, repo, digest.Digest(ref))
	}
	return m.serveUpload(r, repo, ref, body)
}

// serveTags gives short pages, so that every client has to follow the links.
func serveTags(r *http.Request, repo *repository) reply {
	const pageSize = 3
	tags := slices.DeleteFunc(slices.Sorted(maps.Keys(repo.tags)), func(tag string) bool { return tag <= r.URL.Query().Get("last") })
	header := map[string]string{}
	if len(tags) > pageSize {
		tags = tags[:pageSize]
		header["Link"] = fmt.Sprintf(`<%s?last=%s>; rel="next"`, r.URL.Path, tags[pageSize-1])
	}
	return reply{http.StatusOK, testkit.JSON(map[string][]string{"tags": tags}), header}
}

func serveBlob(r *http.Request, repo *repository, d digest.Digest) reply {
	blob, ok := repo.blobs[d]
	if !ok {
		return refuse(http.StatusNotFound, "BLOB_UNKNOWN", d.String())
	}
	var first, last int
	if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); err != nil || last >= len(blob) {
		return reply{status: http.StatusOK, body: blob}
	}
	return reply{http.StatusPartialContent, blob[first : last+1], map[string]string{"Content-Range": fmt.Sprintf("bytes %d-%d/%d", first, last, len(blob))}}
}

func (m *Model) serveUpload(r *http.Request, repo *repository, id string, body []byte) reply {
	query := r.URL.Query()
	if from := m.repositories[query.Get("from")]; from != nil {
		if blob, ok := from.blobs[digest.Digest(query.Get("mount"))]; ok {
			repo.blobs[digest.FromBytes(blob)] = blob
			return reply{status: http.StatusCreated}
		}
	}
	held, known := m.uploads[id]
	switch given := r.Header.Get("Content-Range"); {
	case r.Method != http.MethodPost && !known:
		return refuse(http.StatusNotFound, "BLOB_UPLOAD_UNKNOWN", id)
	case given != "" && given != fmt.Sprintf("%d-%d", len(held), len(held)+len(body)-1):
		return reply{status: http.StatusRequestedRangeNotSatisfiable}
	}
	delete(m.uploads, id)
	held = append(held, body...)
	if r.Method != http.MethodPut { // Each step has a place of its own.
		next := rand.Text()
		m.uploads[next] = held
		return reply{status: http.StatusAccepted, header: map[string]string{"Location": strings.TrimSuffix(r.URL.Path, id) + next}}
	}
	if digest.FromBytes(held).String() != query.Get("digest") {
		return refuse(http.StatusBadRequest, "DIGEST_INVALID", query.Get("digest"))
	}
	repo.blobs[digest.FromBytes(held)] = held
	return reply{status: http.StatusCreated}
}

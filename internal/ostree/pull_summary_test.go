package ostree_test

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/sheaf/sheaf/internal/ostree/gpg"
	"github.com/sheaf/sheaf/internal/ostree/pull"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

func TestASummaryThatIsOlderThanItsSignatureIsFetchedAgain(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	key, source := w.newSigner("ed25519"), w.ourRepo(repo.Archive)
	web, signers := w.serve(source), gpg.Signers{KeyIDs: []string{key.id}, Homedir: key.home}
	w.publish(source, w.v1, signers)
	stale, err := os.ReadFile(filepath.Join(source.Dir(), repo.SummaryFile))
	w.check(err)
	newest := w.publish(source, w.v2, signers)
	web.mu.Lock()
	web.intercept = func(out http.ResponseWriter, req *http.Request) bool {
		cached := req.URL.Path == "/"+repo.SummaryFile && req.Header.Get("Cache-Control") != "no-cache"
		if cached {
			_, _ = out.Write(stale)
		}
		return cached
	}
	web.mu.Unlock()
	target := w.client(repo.BareUser, web.URL, allSigned, key.public)
	w.mustPull(target, pull.Options{})
	w.wantRef(target, tracking, newest)
}

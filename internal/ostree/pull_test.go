package ostree_test

import (
	"context"
	"encoding/pem"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/gpg"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/pull"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/ostree/staticdelta"
	"github.com/sheaf/sheaf/internal/testkit"
)

var (
	tracking   = repo.Ref{Remote: "origin", Name: branch}
	unverified = map[string]string{"gpg-verify": "false"}
	allSigned  = map[string]string{"gpg-verify-summary": "true"}
)

func (w *world) client(mode repo.Mode, url string, options map[string]string, keys ...string) *repo.Repo {
	r := w.ourRepo(mode)
	w.check(r.AddRemote(w.Context(), repo.NewRemote{Name: "origin", URL: url, Branches: []string{branch}, Options: options, KeyFiles: keys}))
	return r
}

func (w *world) pull(r *repo.Repo, opts pull.Options) (pull.Result, error) {
	opts.Remote = "origin"
	return pull.Run(w.Context(), r, opts)
}

func (w *world) mustPull(r *repo.Repo, opts pull.Options) pull.Result {
	w.Helper()
	result, err := w.pull(r, opts)
	w.check(err)
	return result
}

func (w *world) publish(r *repo.Repo, dir string, signers gpg.Signers) object.Checksum {
	w.Helper()
	sum, err := commit.Create(w.Context(), r, commit.Options{Branch: branch, Time: release, Signers: signers}, commit.FromDir(dir))
	w.check(err)
	w.check(r.UpdateSummary(w.Context(), nil, signers))
	return sum
}

func TestOstreePullsFromUs(t *testing.T) {
	t.Parallel()
	eachMode(t, func(w *world, mode repo.Mode) {
		key, source := w.newSigner("ed25519"), w.ourRepo(repo.Archive)
		web := w.serve(source)
		first := w.publish(source, w.v1, gpg.Signers{KeyIDs: []string{key.id}, Homedir: key.home})
		// The remote and its keyring are of our writing too.
		target := w.client(mode, web.URL, allSigned, key.public)
		w.ostree(target, "pull", "origin")
		w.wantSound(target, tracking.String(), w.v1)

		secret := w.fresh("key")
		key.gpg(w, "--output", secret, "--export-secret-keys")
		withoutGPG := gpg.Signers{KeyFiles: []string{secret}}
		id := object.DeltaID{From: first, To: w.publish(source, w.v2, withoutGPG)}
		w.generate(source, id, staticdelta.Options{PartSize: 1e6, MaxPatchSize: 1e6, FallbackSize: 2000})
		w.check(source.UpdateSummary(w.Context(), nil, withoutGPG))
		web.asked("")
		w.ostree(target, "pull", "origin")
		if mode != repo.Archive && web.asked("/0") != 1 { // ostree takes no deltas into an archive
			w.Error("ostree did not use the delta")
		}
		w.wantSound(target, tracking.String(), w.v2)

		w.check(source.UpdateSummary(w.Context(), nil, gpg.Signers{}))
		w.ostreeFails(target, "summary", "pull", "origin")
	})
}

func TestLongWePullFromOstree(t *testing.T) {
	t.Parallel()
	eachMode(t, func(w *world, mode repo.Mode) {
		key, source := w.newSigner(map[bool]string{true: "rsa2048", false: "ed25519"}[mode == repo.Bare]), w.theirRepo(repo.Archive)
		web, sign := w.serve(source), []string{"--gpg-homedir=" + key.home, "--gpg-sign=" + key.id}
		w.theirCommit(source, append(sign, w.v1)...)
		w.ostree(source, append([]string{"summary", "-u"}, sign...)...)
		target := w.theirRepo(mode)
		w.ostree(target, "remote", "add", "--gpg-import="+key.public, "--set=gpg-verify-summary=true", "origin", web.URL, branch)
		w.mustPull(target, pull.Options{})
		w.wantSound(target, tracking.String(), w.v1)

		w.theirCommit(source, append(sign, w.v2)...)
		w.ostree(source, "static-delta", "generate", branch)
		if mode == repo.BareUser {
			w.ostree(source, "config", "set", "core.no-deltas-in-summary", "true")
		}
		w.ostree(source, append([]string{"summary", "-u"}, sign...)...)
		if result := w.mustPull(target, pull.Options{}); len(result.Deltas) != 1 || result.Objects != 0 {
			w.Errorf("the delta was not used: %+v", result)
		}
		w.wantSound(target, tracking.String(), w.v2)
		if shown := w.ostree(target, "show", "--gpg-verify-remote=origin", tracking.String()); !strings.Contains(shown, "Good signature") {
			w.Errorf("the signature was not kept:\n%s", shown)
		}
	})
}

func TestBadSignaturesStopAPull(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	key, stranger, source := w.newSigner("ed25519"), w.newSigner("ed25519"), w.ourRepo(repo.Archive)
	web, signers := w.serve(source), gpg.Signers{KeyIDs: []string{key.id}, Homedir: key.home}
	refused := func(r *repo.Repo, opts pull.Options, want ...string) {
		t.Helper()
		_, err := w.pull(r, opts)
		testkit.WantError(t, err, want...)
		if w.wantRef(r, tracking, object.Checksum{}); web.asked(".dirtree") > 0 {
			t.Error("the tree of an unverified commit was fetched")
		}
		if stored := w.objects(r); len(stored) > 0 {
			t.Errorf("%s were stored", stored)
		}
	}
	trusting := w.client(repo.BareUser, web.URL, nil, key.public)
	unsigned := w.publish(source, w.v1, gpg.Signers{})
	refused(trusting, pull.Options{}, unsigned.String(), "no GPG signature")

	signed := w.publish(source, w.v2, signers)
	refused(w.client(repo.BareUser, web.URL, nil, stranger.public), pull.Options{}, signed.String(), key.id[24:], "public key not found")
	refused(trusting, pull.Options{Refs: []string{"other@" + signed.String()}}, "bound to the refs")
	refused(w.client(repo.BareUser, web.URL, map[string]string{"sign-verify": "ed25519"}), pull.Options{}, "sign-verify")

	borrowed := source.ObjectPath(unsigned.As(object.TypeCommitMeta))
	w.check(os.Link(source.ObjectPath(signed.As(object.TypeCommitMeta)), borrowed))
	refused(trusting, pull.Options{Refs: []string{branch + "@" + unsigned.String()}}, unsigned.String(), "bad signature")

	w.flipBit(source.Dir() + "/summary")
	refused(w.client(repo.BareUser, web.URL, allSigned, key.public), pull.Options{}, "summary", "bad signature")
	w.check(os.Remove(source.Dir() + "/summary"))
	refused(w.client(repo.BareUser, web.URL, allSigned, key.public), pull.Options{}, "no summary")

	certificate, err := os.ReadFile(key.home + "/openpgp-revocs.d/" + key.id + ".rev")
	w.check(err)
	revocation, revoked := w.fresh("key"), w.fresh("key")
	w.check(os.WriteFile(revocation, []byte(strings.Replace(string(certificate), ":-----BEGIN", "-----BEGIN", 1)), 0o600))
	key.gpg(w, "--import", revocation)
	key.gpg(w, "--output", revoked, "--export")
	w.check(trusting.ImportKeys(w.Context(), "origin", []string{revoked}))
	refused(trusting, pull.Options{}, "revoked")
}

func TestDamageOnTheServerIsNamed(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	source := w.ourRepo(repo.Archive)
	web, head := w.serve(source), w.commit(source, w.v1)
	for _, name := range []object.Name{
		head.As(object.TypeCommit), w.objectAt(source, "/usr"), w.objectAt(source, "/usr/bin/link"),
		w.objectAt(source, "/usr/bin/program"), w.objectAt(source, "/usr/lib/archive"),
	} {
		target, path := w.client(repo.BareUser, web.URL, unverified), source.ObjectPath(name)
		w.flipBit(path)
		_, err := w.pull(target, pull.Options{})
		testkit.WantError(t, err, name.String(), "corrupt")
		w.check(os.Rename(path, path+".away"))
		_, err = w.pull(target, pull.Options{})
		testkit.WantError(t, err, name.String(), "missing")
		if w.wantRef(target, tracking, object.Checksum{}); target.Has(name) || target.Has(head.As(object.TypeCommit)) {
			t.Errorf("%s or its commit was stored", name)
		}

		w.check(os.Rename(path+".away", path))
		w.flipBit(path)
		web.asked("")
		w.mustPull(target, pull.Options{})
		if name.Type == object.TypeFile && web.asked(".dirtree") > 0 {
			t.Error("what had arrived was fetched again")
		}
		w.wantSound(target, branch, w.v1)
	}
}

func TestBadDeltaFallsBackToObjects(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	source := w.ourRepo(repo.Archive)
	target, first := w.client(repo.BareUser, source.Dir(), unverified), w.commit(source, w.v1)
	w.mustPull(target, pull.Options{})
	dir, _ := w.generate(source, object.DeltaID{From: first, To: w.commit(source, w.v2)}, deltaDefaults)
	_, err := w.pull(target, pull.Options{RequireDeltas: true})
	testkit.WantError(t, err, "no static delta")
	w.check(source.UpdateSummary(w.Context(), nil, gpg.Signers{}))
	for _, file := range []string{"0", "superblock"} {
		w.flipBit(dir + "/" + file)
		_, err = w.pull(target, pull.Options{RequireDeltas: true})
		testkit.WantError(t, err, "static delta "+first.String(), map[string]string{"0": "part 0", "superblock": "superblock"}[file])
		w.wantRef(target, tracking, first)
	}
	w.mustPull(target, pull.Options{})
	w.wantSound(target, branch, w.v2)
}

func TestMirrorHistoryFromAPath(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	for _, mode := range modes {
		source := w.ourRepo(mode)
		first, second := w.commit(source, w.v1), w.publish(source, w.v2, gpg.Signers{})
		target := w.client(repo.Archive, "file://"+source.Dir(), unverified)
		if w.mustPull(target, pull.Options{Mirror: true}); target.Has(first.As(object.TypeCommit)) {
			t.Error("a parent was pulled unasked")
		}
		w.wantRef(target, repo.Ref{Name: branch}, second)
		w.mustPull(target, pull.Options{Mirror: true, Depth: -1})
		w.wantSound(target, branch+"^", w.v1)

		_, err := commit.Create(w.Context(), source, commit.Options{Branch: branch, Time: release.AddDate(-1, 0, 0)}, commit.FromDir(w.v1))
		w.check(errors.Join(err, source.UpdateSummary(w.Context(), nil, gpg.Signers{})))
		_, err = w.pull(target, pull.Options{Mirror: true, TimestampCheck: true})
		testkit.WantError(t, err, "older than "+second.String())
	}
}

func TestPullOutlastsAFlakyServer(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	source := w.ourRepo(repo.Archive)
	w.commit(source, w.v1)
	web, large := w.serve(source), w.objectAt(source, "/usr/lib/archive").Path(true)
	var failed sync.Map
	web.intercept = func(out http.ResponseWriter, req *http.Request) bool {
		if _, before := failed.LoadOrStore(req.URL.Path, true); before {
			return false
		}
		if strings.HasSuffix(req.URL.Path, large) {
			data, _ := os.ReadFile(source.Dir() + req.URL.Path)
			_, _ = out.Write(data[:300_000])
			panic(http.ErrAbortHandler)
		}
		out.WriteHeader(http.StatusServiceUnavailable)
		return true
	}
	target := w.client(repo.BareUser, strings.Replace(web.URL, "//", "//user:hunter2@", 1), unverified)
	_, err := w.pull(target, pull.Options{})
	if testkit.WantError(t, err, "503", "/config"); strings.Contains(err.Error(), "hunter2") {
		t.Errorf("the password shows: %v", err)
	}
	w.mustPull(target, pull.Options{Retries: 1})
	w.wantSound(target, branch, w.v1)
}

func TestCancelledPullStops(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	source := w.ourRepo(repo.Archive)
	w.commit(source, w.v1)
	web := w.serve(source)
	ctx, cancel := context.WithCancel(t.Context())
	web.intercept = func(_ http.ResponseWriter, req *http.Request) bool {
		if !strings.HasSuffix(req.URL.Path, ".filez") {
			return false
		}
		cancel()
		<-req.Context().Done()
		return true
	}
	target := w.client(repo.BareUser, web.URL, unverified)
	before := testkit.Describe(w, target.Dir())
	if _, err := pull.Run(ctx, target, pull.Options{Remote: "origin", Retries: 5}); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	testkit.Describe(w, target.Dir()).Want(w, "the repository", before)
}

func TestPullOverTLS(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	source, authority := w.ourRepo(repo.Archive), w.fresh("ca")
	head, web := w.commit(source, w.v1), httptest.NewTLSServer(http.FileServer(http.Dir(source.Dir())))
	defer web.Close()
	_, err := w.pull(w.client(repo.BareUser, web.URL, unverified), pull.Options{})
	testkit.WantError(t, err, "certificate", "tls-ca-path")
	w.check(os.WriteFile(authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: web.Certificate().Raw}), 0o644))
	target := w.client(repo.BareUser, web.URL, map[string]string{"gpg-verify": "false", "tls-ca-path": authority})
	w.mustPull(target, pull.Options{})
	w.wantRef(target, tracking, head)
}

package ostree_test

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/ostree/checkout"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/testkit"
)

const branch = "os/x86_64/stable"

var (
	modes   = []repo.Mode{repo.Bare, repo.BareUser, repo.Archive}
	release = time.Unix(1700000000, 0)
)

// workspace is a directory for one test. Every transaction syncs its filesystem,
// so root gets a tmpfs, where that costs nothing, if it can hold user xattrs.
func workspace(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	if unix.Mount("tmpfs", dir, "tmpfs", 0, "") != nil {
		return dir
	}
	if unix.Setxattr(dir, "user.probe", nil, 0) != nil {
		testkit.Check(t, unix.Unmount(dir, 0))
		return dir
	}
	t.Cleanup(func() { testkit.Check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

// world is a test's directory, with two versions of a tree in it.
type world struct {
	*testing.T
	dir, v1, v2 string
	count       int
}

func newWorld(t *testing.T) *world {
	t.Helper()
	w := &world{T: t, dir: workspace(t)}
	w.v1, w.v2 = w.writeTree(1), w.writeTree(2)
	return w
}

// eachMode runs a test against the real ostree, in every mode.
func eachMode(t *testing.T, test func(w *world, mode repo.Mode)) {
	t.Helper()
	testkit.Need(t, "ostree")
	for _, mode := range modes {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			test(newWorld(t), mode)
		})
	}
}

func (w *world) check(err error) {
	w.Helper()
	testkit.Check(w, err)
}

func (w *world) fresh(kind string) string {
	w.count++
	return filepath.Join(w.dir, fmt.Sprint(kind, w.count))
}

// writeTree makes a tree with something of every kind. In version 2, one file has
// scattered changes, which calls for bsdiff, and one has an insertion, which calls
// for copies; others come, go, and change only in their attributes.
func (w *world) writeTree(version int) string {
	root := w.fresh("tree")
	put := func(name string, mode uint32, data []byte) string {
		path := filepath.Join(root, name)
		w.check(os.MkdirAll(filepath.Dir(path), 0o755))
		w.check(os.WriteFile(path, data, 0o600))
		w.check(unix.Chmod(path, mode))
		return path
	}
	program, archive := testkit.Noise(1, 100_000), testkit.Noise(2, 400_000)
	if version == 2 {
		for i := 0; i < len(program); i += 97 {
			program[i]++
		}
		program = slices.Concat([]byte("head"), program[60_000:], []byte("moved"), program[:50_000])
		archive = slices.Concat(archive[:200_000], testkit.Noise(3, 500), archive[200_000:], []byte("tail"))
	}
	put("usr/bin/program", 0o755, program)
	put("usr/lib/archive", 0o644, archive)
	put("usr/lib/modules/6.1/vmlinuz", 0o644, []byte("kernel"))
	put("usr/share/empty", 0o644, nil)
	put("usr/share/grüße/日本語 name\n", 0o444, []byte("text"))
	put(fmt.Sprint("etc/only-in-", version), 0o640, testkit.Noise(uint64(10+version), 3000))
	put("etc/mode", 0o600|uint32(version), []byte("same bytes"))
	for i := range 12 { // a dirtree of over 255 bytes has wider offsets
		put(fmt.Sprint("usr/share/many/", i), 0o644, []byte("equal"))
	}
	su := put("usr/bin/su", 0o755, []byte("setuid"))
	w.check(os.Link(su, root+"/usr/bin/sudo"))
	w.check(os.Symlink(fmt.Sprint("/nowhere/ü", version), root+"/usr/bin/link"))
	w.check(os.Mkdir(root+"/tmp", 0o755))
	w.check(unix.Chmod(root+"/tmp", 0o1777))
	if os.Geteuid() == 0 {
		w.check(os.Chown(su, 3_000_000, 42))
		w.check(os.Lchown(root+"/usr/bin/link", 5, 6))
		w.check(os.Chown(root+"/tmp", 7, 8))
		w.check(unix.Setxattr(su, "security.capability", append([]byte{1, 0, 0, 2, 0, 0x20}, make([]byte, 14)...), 0))
		w.check(unix.Lsetxattr(root+"/usr/bin/link", "trusted.note", []byte("on a link"), 0))
		put("etc/shadow", 0, []byte("secret"))
	}
	w.check(unix.Chmod(su, 0o6755))
	if err := unix.Setxattr(root+"/usr/bin/program", "user.z", []byte{0, 0xff, 0}, 0); err != nil {
		w.Skipf("no user xattrs here: %v", err)
	}
	w.check(unix.Setxattr(root+"/usr/bin/program", "user.a", bytes.Repeat([]byte("long"), 100), 0))
	w.check(unix.Setxattr(root+"/usr/share", "user.dir", []byte("d"), 0))
	return root
}

func (w *world) ourRepo(mode repo.Mode) *repo.Repo {
	r, err := repo.Init(w.fresh("repo"), mode)
	w.check(err)
	return r
}

func (w *world) theirRepo(mode repo.Mode) *repo.Repo {
	dir := w.fresh("repo")
	testkit.Run(w, "ostree", "--repo="+dir, "init", "--mode="+string(mode))
	r, err := repo.Open(dir)
	w.check(err)
	return r
}

// ostree runs the real program.
func (w *world) ostree(r *repo.Repo, args ...string) string {
	w.Helper()
	return strings.TrimSpace(testkit.Run(w, "ostree", append([]string{"--repo=" + r.Dir()}, args...)...))
}

func (w *world) ostreeFails(r *repo.Repo, want string, args ...string) {
	w.Helper()
	out, err := exec.Command("ostree", append([]string{"--repo=" + r.Dir()}, args...)...).CombinedOutput()
	if err == nil || !strings.Contains(string(out), want) {
		w.Fatalf("ostree %v: %v, %s; want a failure with %q", args, err, out, want)
	}
}

func (w *world) commit(r *repo.Repo, dir string) object.Checksum {
	w.Helper()
	sum, err := commit.Create(w.Context(), r, commit.Options{Branch: branch, Time: release}, commit.FromDir(dir))
	w.check(err)
	return sum
}

func (w *world) theirCommit(r *repo.Repo, args ...string) object.Checksum {
	w.Helper()
	sum, err := object.ParseChecksum(w.ostree(r, append([]string{"commit", "-b", branch, "--timestamp=@1700000000"}, args...)...))
	w.check(err)
	return sum
}

// wantSound has both programs check the repository, and ours check out rev.
func (w *world) wantSound(r *repo.Repo, rev, tree string) {
	w.Helper()
	if _, err := exec.LookPath("ostree"); err == nil {
		w.ostree(r, "fsck", "-q")
	}
	report, err := r.Fsck(w.Context(), false)
	if err != nil || len(report.Problems)+len(report.Partial) > 0 {
		w.Fatalf("fsck: %+v, %v", report, err)
	}
	out := w.fresh("out")
	w.check(checkout.Run(w.Context(), r, rev, out, checkout.Options{}))
	testkit.Describe(w, out).Want(w, "checkout of "+rev, testkit.Describe(w, tree))
}

func (w *world) wantRef(r *repo.Repo, ref repo.Ref, want object.Checksum) {
	w.Helper()
	if got, err := r.ReadRef(ref); err != nil || got != want {
		w.Fatalf("%s is %s, %v; want %s", ref, got, err, want)
	}
}

// objectAt names the object of a file in the branch.
func (w *world) objectAt(r *repo.Repo, path string) object.Name {
	_, c, err := r.ResolveCommit(branch)
	w.check(err)
	n, err := r.Lookup(c.Root, path)
	w.check(err)
	if n.IsDir() {
		return n.Dir.Tree.As(object.TypeDirTree)
	}
	return n.File.As(object.TypeFile)
}

// flipBit damages the middle of a file in place.
func (w *world) flipBit(path string) {
	data, err := os.ReadFile(path)
	w.check(err)
	data[len(data)/2] ^= 1
	w.check(os.WriteFile(path, data, 0))
}

// server serves a repository on 127.0.0.1, and records what is asked for.
type server struct {
	*httptest.Server
	mu        sync.Mutex
	paths     []string
	intercept func(http.ResponseWriter, *http.Request) bool
}

func (w *world) serve(r *repo.Repo) *server {
	s, files := &server{}, http.FileServer(http.Dir(r.Dir()))
	s.Server = httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, req *http.Request) {
		s.mu.Lock()
		s.paths = append(s.paths, req.URL.Path)
		intercept := s.intercept
		s.mu.Unlock()
		if intercept == nil || !intercept(out, req) {
			files.ServeHTTP(out, req)
		}
	}))
	w.Cleanup(s.Close)
	return s
}

// asked counts the requests for files with a suffix, and forgets all of them.
func (s *server) asked(suffix string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := len(slices.DeleteFunc(s.paths, func(p string) bool { return !strings.HasSuffix(p, suffix) }))
	s.paths = nil
	return n
}

// signer is a gpg home directory with one key.
type signer struct{ home, id, public string }

func (w *world) newSigner(algorithm string) signer {
	testkit.Need(w, "gpg", "gpgconf")
	home, err := os.MkdirTemp("", "gpg") // short, for the agent's socket
	w.check(err)
	w.Cleanup(func() {
		testkit.Run(w, "gpgconf", "--homedir", home, "--kill", "gpg-agent")
		_ = os.RemoveAll(home) // the agent may still be removing its sockets
	})
	s := signer{home: home, public: w.fresh("key")}
	s.gpg(w, "--passphrase", "", "--quick-generate-key", "Release key <release@example.org>", algorithm, "sign", "never")
	_, listing, _ := strings.Cut(s.gpg(w, "--list-keys", "--with-colons"), "fpr:::::::::")
	s.id = listing[:40]
	s.gpg(w, "--armor", "--output", s.public, "--export")
	return s
}

func (s signer) gpg(w *world, args ...string) string {
	w.Helper()
	return testkit.Run(w, "gpg", append([]string{"--homedir", s.home, "--batch", "--pinentry-mode", "loopback"}, args...)...)
}

package main

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
)

func init() { suites["ostree"] = benchOSTree }

const ostreeRSS = 300e6

// ostreeTool runs sheaf's ostree commands or the real ones, which take the same arguments.
type ostreeTool struct {
	*B
	peer bool
}

func (t ostreeTool) run(repo string, args ...string) Sample {
	args = append([]string{"--repo=" + repo}, args...)
	if t.peer {
		return t.Run("ostree", args...)
	}
	return t.Run(t.Sheaf, append([]string{"-q", "ostree"}, args...)...)
}

func (t ostreeTool) newRepo(mode string) string {
	repo := t.TempDir()
	t.run(repo, "init", "--mode="+mode)
	return repo
}

func benchOSTree(b *B) {
	b.Need("ostree")
	ours, theirs := ostreeTool{b, false}, ostreeTool{b, true}
	// The trees come out of a repository, because ostree refuses the corpus's /dev.
	source := ours.newRepo("bare")
	for _, name := range []string{"host-13", "host-13-updated", "host-12-updated", "host-12-plus"} {
		ours.run(source, "commit", "-b", name, "--tree=image="+b.Archive(name))
	}
	tree := filepath.Join(b.Work, "tree")
	b.LimitSize("Checkout of host-13, copying: peak RSS", ours.run(source, "checkout", "-C", "host-13", tree).RSS, ostreeRSS)
	var archive string
	for _, mode := range []string{"bare", "bare-user", "archive"} {
		archive = benchOSTreeCommit(ours, theirs, mode, tree)
	}
	server := httptest.NewServer(http.FileServer(http.Dir(archive)))
	defer server.Close()
	pull := func(t ostreeTool, url, branch, repo string, flags ...string) Sample {
		t.run(repo, "remote", "add", "--force", "--no-gpg-verify", "origin", url)
		return t.run(repo, append([]string{"pull", "origin", branch}, flags...)...)
	}
	peer, own := pull(theirs, server.URL, "os", theirs.newRepo("bare")), pull(ours, server.URL, "os", ours.newRepo("bare"))
	b.CompareTime("Pull of host-13 over HTTP, object by object", own.Wall, "ostree", peer.Wall, 0)
	b.LimitSize("Pull: peak RSS", own.RSS, ostreeRSS)

	for _, pair := range []Pair{pairs[2], pairs[0]} {
		benchOSTreeDelta(ours, theirs, source, pair)
	}
	ours.run(source, "summary", "-u")
	client := ours.newRepo("bare")
	pull(ours, "file://"+source, pairs[0].Old, client)
	b.LimitSize("Pull of patch13 by static delta: peak RSS", pull(ours, "file://"+source, pairs[0].New, client, "--require-static-deltas").RSS, ostreeRSS)
}

// benchOSTreeCommit returns the last repository that sheaf made.
func benchOSTreeCommit(ours, theirs ostreeTool, mode, tree string) (repo string) {
	commit := func(t ostreeTool) Sample {
		return t.Median(func() Sample {
			t.Check(os.RemoveAll(repo))
			repo = t.newRepo(mode)
			t.Run("sync", "--file-system", repo)
			return t.run(repo, "commit", "-b", "os", "--timestamp=@0", tree)
		})
	}
	peer, own := commit(theirs), commit(ours)
	if own.Stdout != peer.Stdout {
		ours.Fatalf("the commit is %s, and ostree's is %s", own.Stdout, peer.Stdout)
	}
	ours.CompareTime("Commit of host-13, "+mode, own.Wall, "ostree", peer.Wall, 0.7)
	ours.LimitSize("Commit, "+mode+": peak RSS", own.RSS, ostreeRSS)
	return repo
}

// benchOSTreeDelta runs each tool once, since ostree takes minutes. Both deltas
// hold everything, and sheaf's stays in the repository.
func benchOSTreeDelta(ours, theirs ostreeTool, repo string, pair Pair) {
	generate := []string{"static-delta", "generate", "--from=" + pair.Old, "--to=" + pair.New, "--min-fallback-size=0"}
	out := theirs.TempDir()
	peer := theirs.run(repo, append(generate, "--filename="+out+"/superblock")...)
	files, err := filepath.Glob(out + "/*")
	theirs.Check(err)
	var peerSize int64
	for _, file := range files {
		peerSize += theirs.FileSize(file)
	}
	own := ours.run(repo, append(generate, "--json")...)
	var result struct{ Size int64 }
	ours.Check(json.NewDecoder(strings.NewReader(own.Stdout)).Decode(&result))
	ours.CompareSize("Static delta, "+pair.Name, result.Size, "ostree", peerSize, 1)
	ours.CompareTime("Static delta, "+pair.Name+": time", own.Wall, "ostree", peer.Wall, 0.5)
}

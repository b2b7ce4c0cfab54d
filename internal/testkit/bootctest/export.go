package bootctest

import (
	"archive/tar"
	"fmt"
	"strings"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/testkit"
)

// repoInLayer is where a layer has its ostree repository.
const repoInLayer = "sysroot/ostree/repo/"

// emptyRepo is how every layer that ostree writes begins.
func emptyRepo() []testkit.Entry {
	entries := []testkit.Entry{testkit.Dir("sysroot"), testkit.Dir("sysroot/ostree"), testkit.Dir("sysroot/ostree/repo")}
	entries = append(entries, testkit.Dir(repoInLayer+"objects"))
	for prefix := range 256 {
		entries = append(entries, testkit.Dir(fmt.Sprintf("%sobjects/%02x", repoInLayer, prefix)))
	}
	for name := range strings.FieldsSeq("extensions refs refs/heads refs/mirrors refs/remotes state tmp tmp/cache") {
		entries = append(entries, testkit.Dir(repoInLayer+name))
	}
	return append(entries, testkit.File(repoInLayer+"config", "[core]\nrepo_version=1\nmode=bare-split-xattrs\n"))
}

// commitLayer has the commit, every dirtree and dirmeta, and the directories.
func commitLayer(root *node, commit gvariant.Value) []byte {
	entries := emptyRepo()
	written := map[string]bool{}
	add := func(kind string, object gvariant.Value) {
		name := repoInLayer + checksumOf(object).path(kind)
		if !written[name] {
			written[name] = true
			entries = append(entries, testkit.File(name, object.Data()))
		}
	}
	add("commit", commit)
	root.walk(func(n *node) {
		if n.isDir() {
			add("dirmeta", dirmeta(n.Entry))
			add("dirtree", dirtree(n.children))
			entries = append(entries, n.Entry)
		}
	})
	return exportTar(entries)
}

// chunkLayer has the objects of files, which are sorted by checksum, and links to them at their paths.
func chunkLayer(files []*node) []byte {
	entries := emptyRepo()
	for i, n := range files {
		object := n.Entry
		object.Name = repoInLayer + n.sum.path("file")
		if i == 0 || files[i-1].sum != n.sum {
			entries = append(entries, testkit.File(object.Name+"-xattrs-link", xattrsOf(n.Entry).Data()), object)
		}
		if n.Typeflag == tar.TypeReg && len(n.Body) == 0 {
			entries = append(entries, n.Entry) // links to the empty file would exceed a filesystem's limit
		} else {
			entries = append(entries, testkit.Hardlink(n.Name, object.Name).Perm(n.Mode).Owner(n.Uid, n.Gid))
		}
	}
	return exportTar(entries)
}

// exportTar writes entries with no times, user names or labels, and GNU headers unless they have attributes.
func exportTar(entries []testkit.Entry) []byte {
	entries = Unlabelled(entries)
	for i, e := range entries {
		h := tar.Header{Typeflag: e.Typeflag, Name: e.Name, Linkname: e.Linkname, Mode: e.Mode, Uid: e.Uid, Gid: e.Gid, Format: tar.FormatGNU}
		bare := testkit.Entry{Header: h, Body: e.Body}
		for key, value := range e.PAXRecords {
			if name, ok := strings.CutPrefix(key, paxXattr); ok {
				bare = bare.Xattr(name, value)
				bare.Format = tar.FormatPAX
			}
		}
		entries[i] = bare
	}
	return testkit.Tar(entries...)
}

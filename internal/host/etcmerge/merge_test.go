package etcmerge

import (
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
)

// build makes a tree of words: "dir/", "file=content", "link->target" or "fifo|".
// A leading "!" makes one private. Parents come first.
func build(words string) *tree.Inode {
	t := &tree.Tree{Root: tree.NewDir()}
	for word := range strings.FieldsSeq(words) {
		word, private := strings.CutPrefix(word, "!")
		n := tree.NewDir()
		name := strings.TrimRight(word, "/|")
		if file, content, ok := strings.Cut(word, "="); ok {
			name, n = file, &tree.Inode{Mode: tree.Regular | 0o755, Body: tree.Inline(content)}
		} else if link, target, ok := strings.Cut(word, "->"); ok {
			name, n = link, &tree.Inode{Mode: tree.Symlink | 0o777, Target: target}
		} else if strings.HasSuffix(word, "|") {
			n = &tree.Inode{Mode: tree.FIFO | 0o755}
		}
		if private {
			n.Mode &^= 0o077
		}
		dir, base := path.Split(name)
		t.Lookup(strings.TrimSuffix(dir, "/")).Children[base] = n
	}
	return t.Root
}

// show is the reverse of build.
func show(t testkit.Fataler, root *tree.Inode) string {
	var words []string
	for name, n := range (&tree.Tree{Root: root}).Walk() {
		if n.Mode.Perm()&0o077 == 0 {
			name = "!" + name
		}
		switch n.Mode.Type() {
		case tree.Dir:
			name += "/"
		case tree.Symlink:
			name += "->" + n.Target
		case tree.FIFO:
			name += "|"
		default:
			content, err := tree.ReadAll(n.Body)
			testkit.Check(t, err)
			name += "=" + string(content)
		}
		words = append(words, name)
	}
	return strings.Join(words[1:], " ")
}

func TestMerge(t *testing.T) {
	for _, c := range []struct{ name, old, local, next, want, shadowed string }{
		{"the image's changes come", "a=1 b=1", "a=1 b=1", "a=2 c=1", "a=2 c=1", ""},
		{"local changes stay", "a=1 b=1", "a=2 c=1", "a=1 b=1", "a=2 c=1", ""},
		{"both edit", "a=1", "a=2", "a=3", "a=2", "a"},
		{"both make the same edit", "a=1", "a=2", "a=2", "a=2", ""},
		{"both add", "", "a=2", "a=3", "a=2", "a"},
		{"removed here, edited there", "a=1", "", "a=2", "", "a"},
		{"edited here, removed there", "a=1", "a=2", "", "a=2", "a"},
		{"a mode is a change", "a=1", "!a=1", "a=2", "!a=1", "a"},
		{"a link's target is a change", "a->x", "a->y", "a->x", "a->y", ""},
		{"both add to a directory", "d/", "d/ d/a=1", "!d/ d/b=1", "!d/ d/a=1 d/b=1", ""},
		{"both add a directory", "", "!d/ d/a=1", "d/ d/b=1", "!d/ d/a=1 d/b=1", ""},
		{"a directory's mode hides nothing in it", "d/ d/a=1", "!d/ d/a=1", "d/ d/a=2", "!d/ d/a=2", ""},
		{"a removed directory stays removed", "d/ d/a=1", "", "d/ d/a=1 d/b=1", "", ""},
		{"an untouched directory goes", "d/ d/a=1", "d/ d/a=1", "", "", ""},
		{"a directory stays for what is local", "d/ d/a=1", "d/ d/a=1 d/b=1", "", "d/ d/b=1", ""},
		{"an untouched directory becomes a link", "d/ d/a=1", "d/ d/a=1", "d->/usr", "d->/usr", ""},
		{"nothing is written through a new link", "d/", "d/ d/b=1", "d->/usr", "d/ d/b=1", "d"},
		{"a file made a directory here", "a=1", "a/ a/b=1", "a=1", "a/ a/b=1", ""},
		{"a directory made a file here", "d/ d/a=1", "d=1", "d/ d/a=2", "d=1", ""},
		{"special files do not count", "a=1", "a| b|", "a=2", "a=2", ""},
		{"systemd's stamp goes", "", ".updated=1", ".updated=2", "", ""},
	} {
		old, local, next := build(c.old), build(c.local), build(c.next)
		got, err := Merge(t.Context(), old, local, next)
		testkit.Check(t, err)
		if show(t, got.Root) != c.want || strings.Join(got.Shadowed, " ") != c.shadowed {
			t.Errorf("%s: got %q hiding %q, want %q hiding %q", c.name, show(t, got.Root), got.Shadowed, c.want, c.shadowed)
		}
		if show(t, local) != c.local || show(t, next) != c.next {
			t.Errorf("%s: the merge changed its input", c.name)
		}
	}
}

func TestWhatCountsAsAChange(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*tree.Inode)
		want   string
	}{
		"owner": {func(n *tree.Inode) { n.UID++ }, "a=1"},
		"group": {func(n *tree.Inode) { n.GID++ }, "a=1"},
		"xattr": {func(n *tree.Inode) { n.Xattrs = []tree.Xattr{{Name: "user.a"}} }, "a=1"},
		"label": {func(n *tree.Inode) { n.Xattrs = []tree.Xattr{{Name: "security.selinux"}} }, "a=2"},
		"mtime": {func(n *tree.Inode) { n.Mtime = time.Unix(5, 0) }, "a=2"},
	} {
		local := build("a=1")
		c.change(local.Children["a"])
		got, err := Merge(t.Context(), build("a=1"), local, build("a=2"))
		if testkit.Check(t, err); show(t, got.Root) != c.want {
			t.Errorf("%s: got %q, want %q", name, show(t, got.Root), c.want)
		}
	}
}

func drawWords(t *rapid.T, dir string) (words string) {
	for _, name := range []string{"a", "b"} {
		kinds := []string{"", "%s=1", "%s=2", "!%s=1", "%s->x", "%s/", "%s/", "!%s/"}
		if kind := rapid.SampledFrom(kinds).Draw(t, dir+name); kind != "" {
			words += fmt.Sprintf(kind+" ", dir+name)
			if strings.HasSuffix(kind, "/") && len(dir) < 4 {
				words += drawWords(t, dir+name+"/")
			}
		}
	}
	return words
}

func TestMergeLaws(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, b, c := drawWords(t, ""), drawWords(t, ""), drawWords(t, "")
		merge := func(old, local, next string) []string {
			got, err := Merge(t.Context(), build(old), build(local), build(next))
			testkit.Check(t, err)
			return strings.Fields(show(t, got.Root))
		}
		if got := merge(a, a, b); !slices.Equal(got, strings.Fields(b)) {
			t.Fatalf("with no local change, got %q", got)
		}
		if got := merge(a, b, a); !slices.Equal(got, strings.Fields(b)) {
			t.Fatalf("with no change in the image, got %q", got)
		}
		merged := merge(a, b, c)
		for _, word := range strings.Fields(b) {
			if !slices.Contains(strings.Fields(a), word) && !slices.Contains(merged, word) {
				t.Fatalf("the local %q is lost from %q", word, merged)
			}
		}
	})
}

func TestScanFollowsNoLink(t *testing.T) {
	dir := t.TempDir()
	for _, err := range []error{
		os.Mkdir(dir+"/d", 0o700), os.WriteFile(dir+"/d/a", []byte("1"), 0o600), os.Link(dir+"/d/a", dir+"/hard"),
		os.Symlink("/", dir+"/root"), unix.Mkfifo(dir+"/fifo", 0o600),
	} {
		testkit.Check(t, err)
	}
	root, err := Scan(t.Context(), dir)
	testkit.Check(t, err)
	if got, want := show(t, root), "!d/ !d/a=1 !fifo| !hard=1 root->/"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if root.Children["hard"] != root.Children["d"].Children["a"] {
		t.Error("the hardlink is lost")
	}
}

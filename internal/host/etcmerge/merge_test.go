package etcmerge

import (
	"errors"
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
		{"changes follow a directory that moves", "d/ d/a=1 d/c=1", "d/ d/a=1 d/b=1", "d->e e/ e/a=2 e/c=1", "d->e e/ e/a=2 e/b=1", ""},
		{"also by an absolute link, and through others", "d/", "d/ d/b=1", "d->/etc/l/e l->p p/ p/e/", "d->/etc/l/e l->p p/ p/e/ p/e/b=1", ""},
		{"an edit that moves hides the image's", "d/ d/a=1", "d/ d/a=3", "d->e e/ e/a=2", "d->e e/ e/a=3", "e/a"},
		{"both ends of a move have changes", "d/ e/", "d/ d/a=1 e/ e/b=1", "d->e e/", "d->e e/ e/a=1 e/b=1", ""},
		{"a move within a move", "d/ d/s/", "d/ d/s/ d/s/a=1", "d->e e/ e/s->../f f/", "d->e e/ e/s->../f f/ f/a=1", ""},
		{"a directory added here is a link there", "", "d/ d/a=1", "d->e e/", "d->e e/ e/a=1", ""},
		{"a removal cannot follow a link out of /etc", "d/ d/a=1", "d/", "d->/usr", "d->/usr", ""},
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

func TestConflicts(t *testing.T) {
	for _, c := range []struct{ old, local, next, want string }{
		{"d/", "d/ d/b=1", "d->/usr", `/etc/d a link to "/usr"`},
		{"d/", "d/ d/b=1", "d->../../var", "no directory in /etc"},
		{"d/", "d/ d/b=1", "d->d", "no directory in /etc"},
		{"d/", "d/ d/b=1", "d=1", "/etc/d a file"},
		{"d/ e/", "d/ d/b=1", "d->e e/", "no directory in /etc"},
		{"d/ e/", "d/ d/b=1 e/ e/b=2", "d->e e/", "has changed in both"},
		{"d/ e/", "d/ d/b=1 e/ e/b=2", "d->f e->f f/", "has changed in both"},
		{"d/ e/", "d/ d/b=1 e/ e/b/ e/b/c=1", "d->e e/", "has changed in both"},
	} {
		_, err := Merge(t.Context(), build(c.old), build(c.local), build(c.next))
		testkit.WantError(t, err, c.want, `"b"`)
	}
}

func TestFstabMergesByLine(t *testing.T) {
	file := func(lines string) *tree.Inode {
		dir := tree.NewDir()
		if lines != "-" {
			dir.Children["fstab"] = &tree.Inode{Mode: tree.Regular | 0o644, Body: tree.Inline(strings.ReplaceAll(lines, ";", "\n"))}
		}
		return dir
	}
	for _, c := range []struct{ name, old, local, next, want string }{
		{"both add", "a /a;", "a /a;b /b;", "a /a;c /c;", "a /a;c /c;b /b;"},
		{"the image edits and removes", "a /a;c /c", "a /a;c /c;b /b;", "x /a", "x /a;b /b;"},
		{"a local line wins its mount point", "a /a;", "l /a/;b /b;", "n /a;n /b;", "l /a/;b /b;"},
		{"a removed mount stays removed", "a /a;c /c;", "#a /a;c /c;", "n /a;c /c;", "c /c;#a /a;"},
		{"swap has no mount point", "", "a none swap;", "b none swap;", "b none swap;a none swap;"},
		{"an unchanged image leaves the order", "a /a;", "b /b;;a   /a", "a /a;", "b /b;;a   /a"},
		{"the image had none", "-", "b /b;", "a /a;", "a /a;b /b;"},
		{"the image has none now", "a /a;", "a /a;b /b;", "-", "b /b;"},
	} {
		got, err := Merge(t.Context(), file(c.old), file(c.local), file(c.next))
		testkit.Check(t, err)
		if show(t, got.Root) != show(t, file(c.want)) || got.Shadowed != nil {
			t.Errorf("%s: got %q hiding %q", c.name, show(t, got.Root), got.Shadowed)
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
			if _, conflict := errors.AsType[*ConflictError](err); conflict && old != local && old != next {
				return strings.Fields(local) // the old system stays
			}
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
			// A directory with nothing local in it gives way to what the image puts there.
			if !strings.HasSuffix(word, "/") && !slices.Contains(strings.Fields(a), word) && !slices.Contains(merged, word) {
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
	local, err := Scan(t.Context(), dir)
	testkit.Check(t, err)
	defer local.Close()
	root := local.Root
	if got, want := show(t, root), "!d/ !d/a=1 !fifo| !hard=1 root->/"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if root.Children["hard"] != root.Children["d"].Children["a"] {
		t.Error("the hardlink is lost")
	}
}

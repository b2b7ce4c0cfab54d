package label_test

import (
	"errors"
	"os"
	"path"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/format/selinux"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/storetest"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/tree/label"
)

func treeOf(t *testing.T, entries ...testkit.Entry) *tree.Tree {
	files, err := storetest.Add(t, storetest.Open(t, t.TempDir()), entries...).Tree()
	testkit.Check(t, err)
	return files
}

func TestCopy(t *testing.T) {
	original := treeOf(t, append(testkit.Policy(),
		testkit.File("usr/bin/a", "1").Xattr("security.capability", testkit.NetRaw).Xattr("user.z", "1"),
		testkit.Hardlink("usr/bin/b", "usr/bin/a"), testkit.Hardlink("usr/c", "usr/bin/a"),
		testkit.File("var/tmp/x", "").Xattr(selinux.Xattr, "the builder's"))...)
	got, err := label.Copy(original)
	testkit.Check(t, err)
	for at, want := range map[string]string{"": "root_t", "usr/bin/a": "bin_t", "usr/bin/b": "bin_t", "usr/c": "usr_t", "etc/selinux": "etc_t"} {
		if got := label.Of(got.Lookup(at)); got != testkit.Label(want) {
			t.Errorf("/%s is labelled %q, want %s", at, got, want)
		}
	}
	if a := got.Lookup("usr/bin/a"); a != got.Lookup("usr/bin/b") || len(a.Xattrs) != 3 || a.Xattrs[1].Name != selinux.Xattr {
		t.Errorf("names with one label must share an inode, with its xattrs in order: %q", a.Xattrs)
	}
	if label.Of(got.Lookup("var/tmp/x")) != "" || label.Of(original.Lookup("usr/bin/a")) != "" {
		t.Error("<<none>> must remove a label, and the original must stay as it was")
	}
}

func TestWhatCountsAsAPolicy(t *testing.T) {
	config, binary, contexts := testkit.Policy()[0], testkit.Policy()[1], testkit.Policy()[2]
	inUsr := slices.Clone(testkit.Policy())
	for i := range inUsr {
		inUsr[i].Name = "usr/" + inUsr[i].Name
	}
	for name, c := range map[string]struct {
		entries []testkit.Entry
		want    error
	}{
		"no config":           {[]testkit.Entry{binary, contexts}, label.ErrNoPolicy},
		"config alone":        {[]testkit.Entry{config}, label.ErrNoPolicy},
		"type is a comment":   {[]testkit.Entry{testkit.File(config.Name, "#SELINUXTYPE=test"), contexts}, label.ErrNoPolicy},
		"no file_contexts":    {[]testkit.Entry{config, binary}, selinux.ErrMalformed},
		"it is a directory":   {[]testkit.Entry{config, testkit.Dir(contexts.Name)}, selinux.ErrMalformed},
		"a line is malformed": {[]testkit.Entry{config, testkit.File(contexts.Name, "/a")}, selinux.ErrMalformed},
		"in /usr/etc":         {inUsr, nil},
	} {
		if _, err := label.Copy(treeOf(t, c.entries...)); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestRelabel(t *testing.T) {
	testkit.NeedRoot(t)
	if label.Enabled() {
		t.Skip("this machine's own policy labels new files")
	}
	policy, err := label.Load(treeOf(t, testkit.Policy("/var/tmp tmp_t")...), selinux.ComposefsRS)
	testkit.Check(t, err)
	dir, outside := t.TempDir(), t.TempDir()
	for _, name := range []string{"tmp/none", "kept", "wrong", "skipped", "shallow/below"} {
		testkit.Check(t, os.MkdirAll(path.Join(dir, name), 0o755))
	}
	testkit.Check(t, os.Symlink(outside, dir+"/link"))
	for _, name := range []string{"kept", "wrong"} {
		testkit.Check(t, unix.Setxattr(path.Join(dir, name), selinux.Xattr, []byte(testkit.Label("old_t")), 0))
	}
	_, err = policy.Relabel(t.Context(), dir, func(rel string) label.Place {
		if rel == "skipped" {
			return label.Place{}
		}
		return label.Place{As: path.Join("/var", rel), Keep: rel == "kept", Shallow: rel == "shallow"}
	})
	testkit.Check(t, err)
	for name, want := range map[string]string{
		"": "var_t", "tmp/none": "tmp_t", "kept": "old_t", "wrong": "var_t", "skipped": "", "shallow": "var_t", "shallow/below": "", "link": "var_t", "link/.": "",
	} {
		if got := testkit.LabelType(dir + "/" + name); got != want {
			t.Errorf("%q is labelled %q, want %q", name, got, want)
		}
	}
}

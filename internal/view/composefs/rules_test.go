package composefs

import (
	"archive/tar"
	"fmt"
	"testing"
	"time"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/storetest"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/tree/label"
)

func dated(e testkit.Entry, sec, nsec int64) testkit.Entry {
	e.ModTime, e.Format = time.Unix(sec, nsec), tar.FormatPAX
	return e
}

// system has something for every rule to act on.
func system() []testkit.Entry {
	return []testkit.Entry{
		dated(testkit.Dir("usr").Perm(0o555).Owner(1, 2).Xattr("user.dropped", "1"), 1000, 5),
		testkit.File("usr/ping", testkit.Noise(1, 100)).Xattr("security.capability", testkit.NetRaw).Xattr("security.selinux", "x"),
		testkit.Dir("usr/layer").Xattr("trusted.overlay.opaque", "y"),
		testkit.Special("usr/layer/gone", tar.TypeChar, 0, 0), testkit.Hardlink("usr/gone", "usr/layer/gone"),
		dated(testkit.Dir("run"), 2000, 6), testkit.File("run/pid", "1"),
		dated(testkit.Dir("boot"), 3000, 7), testkit.File("boot/vmlinuz", testkit.Noise(2, 100)),
		testkit.Hardlink("sysroot/ostree/object", "usr/ping"),
	}
}

func treeOf(t *testing.T, entries []testkit.Entry) *tree.Tree {
	files, err := storetest.Add(t, storetest.Open(t, t.TempDir()), entries...).Tree()
	testkit.Check(t, err)
	return files
}

func TestRules(t *testing.T) {
	original := treeOf(t, system())
	plain, err := Plain.Apply(original)
	testkit.Check(t, err)
	boot, err := Boot.Apply(original)
	testkit.Check(t, err)
	show := func(n *tree.Inode) string {
		return fmt.Sprintf("%o %d:%d %d.%d xattrs %d children %d", n.Mode.Perm(), n.UID, n.GID, n.Mtime.Unix(), n.Mtime.Nanosecond(), len(n.Xattrs), len(n.Children))
	}
	for _, c := range []struct {
		tree       *tree.Tree
		path, want string
	}{
		{original, "", "755 0:0 0.0 xattrs 0 children 4"},
		{original, "run", "755 0:0 2000.6 xattrs 0 children 1"},
		{plain, "", "555 1:2 1000.5 xattrs 0 children 4"},
		{plain, "run", "755 0:0 1000.5 xattrs 0 children 0"},
		{plain, "boot", "755 0:0 3000.7 xattrs 0 children 1"},
		{boot, "boot", "755 0:0 1000.7 xattrs 0 children 0"},
		{boot, "sysroot", "755 0:0 1000.0 xattrs 0 children 0"},
		{boot, "proc", "755 0:0 1000.5 xattrs 0 children 0"},
	} {
		if got := show(c.tree.Lookup(c.path)); got != c.want {
			t.Errorf("/%s is %s, want %s", c.path, got, c.want)
		}
	}
	for path, want := range map[string]string{"usr/ping": "security.capability", "usr/layer": "trusted.overlay.opaque"} {
		if got := plain.Lookup(path).Xattrs; len(got) != 1 || got[0].Name != want {
			t.Errorf("/%s has xattrs %q, want only %s", path, got, want)
		}
	}
	_, err = Boot.Apply(treeOf(t, []testkit.Entry{testkit.Symlink("etc", "/elsewhere")}))
	testkit.WantError(t, err, "/etc is not a directory")
}

func TestRulesThatLabel(t *testing.T) {
	files := treeOf(t, append(system(), testkit.Policy()...))
	for _, rules := range allRules {
		got, err := rules.Apply(files)
		testkit.Check(t, err)
		for path, n := range got.Walk() {
			if labelled := label.Of(n) != ""; labelled != (rules == Boot || rules == Labelled) {
				t.Errorf("rules %s label /%s as %q", rules, path, label.Of(n))
			}
		}
	}
	_, err := Labelled.Apply(treeOf(t, system()))
	testkit.WantError(t, err, "no SELinux policy")
}

// Boot entries and signatures name these digests. A change here needs new Rules.
func TestGoldenDigests(t *testing.T) {
	for _, c := range []struct {
		entries []testkit.Entry
		rules   Rules
		want    string
	}{
		{testkit.Assorted(), Plain, "85e95125d0336f464fe0b88a40314373"},
		{system(), Plain, "8030a7a17ba134b2577f714d670bf709"},
		{system(), BootV1, "897c2d42179ed47927c1a5c5958a0036"},
		{system(), Boot, "897c2d42179ed47927c1a5c5958a0036"}, // without a policy, a host keeps its digest
		{append(system(), testkit.Policy()...), BootV1, "47fce6de9a7bdc3b01b528fda0cdfe95"},
		{append(system(), testkit.Policy()...), Boot, "f8bee6eee8f2ef6bee9a04d8ef136079"},
		{append(system(), testkit.Policy()...), Labelled, "10d39c9aa1edc287f964f577e5fb44e8"},
	} {
		b, err := Build(t.Context(), treeOf(t, c.entries), c.rules, fsverity.SHA512)
		testkit.Check(t, err)
		if got := b.Digest.String()[:32]; got != c.want {
			t.Errorf("rules %s give digest %s, want %s", c.rules, got, c.want)
		}
	}
}

func TestTreeOutsideAPoolGivesTheSameImage(t *testing.T) {
	stored := treeOf(t, testkit.Assorted())
	loose := stored.Clone()
	for _, n := range loose.Walk() {
		if n.IsRegular() {
			data, err := tree.ReadAll(n.Body)
			testkit.Check(t, err)
			n.Body = tree.Inline(data)
		}
	}
	want, err := Build(t.Context(), stored, Plain, fsverity.SHA512)
	testkit.Check(t, err)
	got, err := Build(t.Context(), loose, Plain, fsverity.SHA512)
	testkit.Check(t, err)
	if got.Digest != want.Digest {
		t.Errorf("got digest %s, want %s", got.Digest, want.Digest)
	}
}

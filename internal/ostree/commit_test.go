package ostree_test

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/checkout"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
)

// richValue has a value of every kind, so that GLib judges both the encoding and the text.
const richValue = `{'n': <(byte 0x01, int16 -2, uint16 3, 4, uint32 5, int64 6, uint64 7, 8.5, true)>, ` +
	`'s': <["it's", 'é\n']>, 'm': <@mmi just nothing>, 'j': <@ms 'x'>, 'b': <b'raw\001'>, 'e': <@a{sv} {}>, 'u': <[(), ()]>}`

func TestSameArgumentsGiveOstreesChecksum(t *testing.T) {
	t.Parallel()
	eachMode(t, func(w *world, mode repo.Mode) {
		ours, theirs := w.ourRepo(mode), w.theirRepo(mode)
		rich, err := gvariant.ParseText(richValue)
		w.check(err)
		version := object.Item{Key: "version", Value: gvariant.String("1.0")}
		w.check(syscall.Setxattr(w.v2+"/usr/bin/program", "user.empty", nil, 0)) // ostree does not see it
		uid, gid := uint32(os.Geteuid()), uint32(os.Getegid())
		layer := testkit.Tar(testkit.File("./opt/deep/.wh.file", "data").Perm(0o4711).Xattr("user.x", "y").Owner(int(uid), int(gid)),
			testkit.Hardlink("opt/again", "opt/deep/.wh.file"), testkit.Symlink("opt/link", "again").Owner(int(uid), int(gid)))
		tarPath, skipList := w.fresh("tar"), w.fresh("skip")
		w.check(os.WriteFile(tarPath, testkit.Gzip(layer), 0o644))
		w.check(os.WriteFile(skipList, []byte("/usr/share\n/etc/mode\n"), 0o644))
		fromTar := func() commit.Source { return commit.FromTar(bytes.NewReader(testkit.Gzip(layer)), true) }
		for _, c := range []struct {
			args    []string
			opts    commit.Options
			sources []commit.Source
		}{
			{[]string{w.v1}, commit.Options{}, []commit.Source{commit.FromDir(w.v1)}},
			{
				[]string{"-s", "Sübject", "-m", "Body\ntext", "--add-metadata-string=version=1.0", "--add-metadata=rich=" + richValue, "--bind-ref=a", w.v2},
				commit.Options{Subject: "Sübject", Body: "Body\ntext", Metadata: object.Metadata{version, {Key: "rich", Value: rich}}, BindRefs: []string{"a"}},
				[]commit.Source{commit.FromDir(w.v2)},
			},
			{
				[]string{"--bootable", "--keep-metadata=version", "--keep-metadata=rich", "--tree=ref=" + branch + "^", "--tree=dir=" + w.v2, "--tree=tar=" + tarPath, "--tar-autocreate-parents"},
				commit.Options{Bootable: true, KeepMetadata: []string{"version", "rich"}},
				[]commit.Source{commit.FromRevision(ours, branch+"^"), commit.FromDir(w.v2), fromTar()},
			},
			{
				[]string{"--no-xattrs", fmt.Sprint("--owner-uid=", uid), fmt.Sprint("--owner-gid=", gid), "--skip-list=" + skipList, "--tree=ref=" + branch},
				commit.Options{Modifier: commit.Modifier{UID: &uid, GID: &gid, NoXattrs: true, Skip: []string{"/usr/share", "/etc/mode"}}},
				[]commit.Source{commit.FromRevision(ours, branch)},
			},
			{[]string{"--parent=none", "--no-bindings", "--tree=tar=" + tarPath, "--tar-autocreate-parents"}, commit.Options{Parent: "none", NoBindings: true}, []commit.Source{fromTar()}},
			{[]string{"--skip-if-unchanged", "--tree=ref=" + branch}, commit.Options{SkipIfUnchanged: true}, []commit.Source{commit.FromRevision(ours, branch)}},
		} {
			c.opts.Branch, c.opts.Time = branch, release
			got, err := commit.Create(w.Context(), ours, c.opts, c.sources...)
			if want := w.theirCommit(theirs, c.args...); err != nil || got != want {
				w.Fatalf("commit %q is %s, %v; ostree's is %s", c.args, got, err, want)
			}
			if len(c.opts.Metadata) > 0 {
				if text := w.ostree(ours, "show", "-B", "--print-metadata-key=rich", branch); text != rich.String() {
					w.Errorf("GLib prints\n%s\nand we print\n%s", text, rich)
				}
			}
		}
		w.ostree(ours, "fsck", "-q")
		if mode != repo.Archive { // there, two deflaters differ
			testkit.Describe(w, ours.Dir()+"/objects").Want(w, "our objects", testkit.Describe(w, theirs.Dir()+"/objects"))
		}
	})
}

func TestEachChecksOutTheOthersCommit(t *testing.T) {
	t.Parallel()
	eachMode(t, func(w *world, mode repo.Mode) {
		ours, theirs := w.ourRepo(mode), w.theirRepo(mode)
		w.commit(ours, w.v1)
		w.theirCommit(theirs, w.v1)
		w.wantSound(theirs, branch, w.v1)
		out := w.fresh("out")
		w.ostree(ours, "checkout", branch, out)
		testkit.Describe(w, out).Want(w, "ostree's checkout", testkit.Describe(w, w.v1))

		byUs, byThem := w.fresh("out"), w.fresh("out")
		w.check(checkout.Run(w.Context(), theirs, branch, byUs, checkout.Options{UserMode: true, Subpath: "/usr"}))
		w.ostree(ours, "checkout", "-U", "--disable-cache", "--subpath=/usr", branch, byThem)
		testkit.Describe(w, byUs).Want(w, "user mode", testkit.Describe(w, byThem))
	})
}

func TestCheckoutLinksWhereItCanAndCopiesElsewhere(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	for _, c := range []struct {
		mode   repo.Mode
		opts   checkout.Options
		linked bool
	}{
		{repo.Bare, checkout.Options{RequireHardlinks: true}, true},
		{repo.Bare, checkout.Options{ForceCopy: true}, false},
		{repo.Bare, checkout.Options{UserMode: true}, false},
		{repo.BareUser, checkout.Options{UserMode: true}, true},
		{repo.BareUser, checkout.Options{}, false},
		{repo.Archive, checkout.Options{}, false},
	} {
		r, out := w.ourRepo(c.mode), w.fresh("out")
		w.commit(r, w.v1)
		w.check(checkout.Run(w.Context(), r, branch, out, c.opts))
		file, _ := os.Stat(out + "/usr/bin/program")
		stored, _ := os.Stat(r.ObjectPath(w.objectAt(r, "/usr/bin/program")))
		if os.SameFile(file, stored) != c.linked {
			t.Errorf("%s %+v: linked is not %t", c.mode, c.opts, c.linked)
		}
		w.check(filepath.Walk(out, func(path string, info fs.FileInfo, err error) error {
			if err == nil && info.ModTime().Unix() != 0 {
				t.Errorf("%s has mtime %s", path, info.ModTime())
			}
			return err
		}))
		testkit.WantError(t, checkout.Run(w.Context(), r, branch, out, c.opts), "exists")
	}
}

func TestCheckoutToAnotherFilesystem(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	r, elsewhere := w.ourRepo(repo.Bare), testkit.LoopFS(t, "ext4", 64<<20).Dir
	w.commit(r, w.v1)
	testkit.WantError(t, checkout.Run(w.Context(), r, branch, elsewhere+"/out", checkout.Options{RequireHardlinks: true}), "cross-device")
	w.check(checkout.Run(w.Context(), r, branch, elsewhere+"/out", checkout.Options{}))
	testkit.Describe(w, elsewhere+"/out").Want(w, "copy", testkit.Describe(w, w.v1))
	if left, _ := os.ReadDir(elsewhere); len(left) != 2 {
		t.Errorf("beside lost+found and the checkout: %v", left)
	}
}

func TestWhatOstreeCannotStoreIsRefusedByName(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	r := w.ourRepo(repo.BareUser)
	head := w.commit(r, w.v1)
	dirWith := func(add func(path string) error, name string) commit.Source {
		dir := w.fresh("dir")
		w.check(os.Mkdir(dir, 0o755))
		w.check(add(dir + "/" + name))
		return commit.FromDir(dir)
	}
	tarOf := func(entries ...testkit.Entry) commit.Source {
		return commit.FromTar(bytes.NewReader(testkit.Tar(append([]testkit.Entry{testkit.Dir(".")}, entries...)...)), false)
	}
	for want, source := range map[string]commit.Source{
		`/pipe": ostree cannot store`:          dirWith(func(p string) error { return syscall.Mkfifo(p, 0o600) }, "pipe"),
		`"caf\xe9" is not UTF-8`:               dirWith(func(p string) error { return os.Mkdir(p, 0o700) }, "caf\xe9"),
		`/l": symlink target "\xff"`:           dirWith(func(p string) error { return os.Symlink("\xff", p) }, "l"),
		`"null": ostree cannot store`:          tarOf(testkit.Special("null", tar.TypeChar, 1, 3)),
		`"../x": the path climbs`:              tarOf(testkit.File("../x", "")),
		`"l/x": its directory is missing`:      tarOf(testkit.Symlink("l", "/"), testkit.File("l/x", "")),
		`"h": hardlink to "gone"`:              tarOf(testkit.Hardlink("h", "gone")),
		`"d": a file and a directory`:          tarOf(testkit.Dir("d"), testkit.File("d", "")),
		"nothing describes the root directory": commit.FromTar(bytes.NewReader(nil), false),
		"truncated":                            commit.FromTar(bytes.NewReader(testkit.Tar(testkit.File("f", testkit.Noise(1, 2000)))[:1500]), true),
	} {
		_, err := commit.Create(w.Context(), r, commit.Options{Branch: branch}, source)
		testkit.WantError(t, err, want)
		w.wantRef(r, repo.Ref{Name: branch}, head)
	}
	if staged, _ := filepath.Glob(r.Dir() + "/tmp/sheaf-*"); len(staged) > 0 {
		t.Errorf("left behind: %v", staged)
	}
}

func TestWhatOstreeCannotStoreIsLeftOutOfAnImage(t *testing.T) {
	t.Parallel()
	root := tree.NewDir()
	root.Children["null"] = &tree.Inode{Mode: tree.Char | 0o666}
	root.Children["caf\xe9"] = tree.NewDir()
	root.Children["kept"] = &tree.Inode{Mode: tree.Regular | 0o644, Body: tree.Inline("x"), Xattrs: []tree.Xattr{{Name: "com.apple.x", Value: "y"}}}
	var warnings bytes.Buffer
	build := func() object.Dir {
		ctx := progress.With(t.Context(), progress.NewPlain(&warnings, progress.Warn))
		dir, err := commit.BuildTree(ctx, commit.Dry{}, commit.Modifier{}, commit.FromImage("os", &tree.Tree{Root: root}))
		testkit.Check(t, err)
		return dir
	}
	got := build()
	for _, want := range []string{`sockets; left out "/null"`, `UTF-8; left out "/caf\xe9"`, `"com.apple.x" of "/kept"`} {
		if !strings.Contains(warnings.String(), want) {
			t.Errorf("no warning with %s in\n%s", want, &warnings)
		}
	}
	root.Children = map[string]*tree.Inode{"kept": {Mode: tree.Regular | 0o644, Body: tree.Inline("x")}}
	if got != build() {
		t.Error("the tree is not that of the other files alone")
	}
}

package ostree_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/bootc"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/bootctest"
	"github.com/sheaf/sheaf/internal/view"
)

// release is the sample with a label that its policy would not give, and a layer
// on top with all that bootc treats specially.
func release(n byte) bootctest.Image {
	img := bootctest.Sample(n, 5)
	img.Components[0].Entries = append(img.Components[0].Entries,
		testkit.File("usr/bin/odd", "x").Xattr("security.selinux", testkit.Label("odd_t")+"\x00"), testkit.File("usr/share/old/file", "x"))
	img.Layers = append(img.Layers, testkit.Tar(
		testkit.Dir("etc"), testkit.File("etc/resolv.conf", ""), testkit.Dir("run"), testkit.File("run/build", "x"),
		testkit.Dir("usr"), testkit.Dir("usr/bin"), testkit.File("usr/bin/.wh.sudo", ""),
		testkit.File("usr/bin/one", testkit.Noise(7, 900)), testkit.Hardlink("etc/two", "usr/bin/one"),
	))
	return img
}

func (f fixture) listing(repoDir, rev string) string {
	return testkit.Run(f, "ostree", "ls", "--repo="+repoDir, "-RXC", rev)
}

func archive(t *testing.T, built testkit.Built) string {
	return "oci-archive:" + built.WriteArchive(t, filepath.Join(t.TempDir(), "image"))
}

// The imitation of bootc has the real ostree, and so libselinux, do the labelling.
func TestLongCommitsAreThoseOfBootcsImitation(t *testing.T) {
	t.Parallel()
	underived := release(1)
	underived.Layers = nil
	for name, built := range map[string]testkit.Built{"chunked": underived.Chunked(), "derived": release(1).Chunked(), "plain": release(1).Plain()} {
		t.Run(name, func(t *testing.T) {
			theirs, f := bootctest.NewHost(t), newFixture(t, t.TempDir())
			pulled, err := theirs.Pull(t.Context(), archive(t, built))
			testkit.Check(t, err)
			img := f.add(built, "quay.io/my_org/os-base:41")
			f.reconcile(img)
			got, want := f.listing(f.view.Dir(), nameRef), f.listing(theirs.Repo, pulled.Commit)
			if got != want || !strings.Contains(got, ":bin_t:") || strings.Contains(got, ":odd_t:") != (name == "chunked") {
				t.Errorf("our commit has\n%s\nand the imitation's\n%s", got, want)
			}
			for _, ref := range bootc.RefsOfLayers(img.Manifest)[:bootc.OstreeLayers(img.Image)] {
				if got, want := f.listing(f.view.Dir(), ref.Name), f.listing(theirs.Repo, ref.Name); got != want {
					t.Errorf("our %s has\n%s\nand the imitation's\n%s", ref, got, want)
				}
			}
			testkit.Run(t, "ostree", "fsck", "--repo="+f.view.Dir())
			f.reconcile()
			if report, err := f.repo().Fsck(t.Context(), false); err != nil || report.Commits != 0 {
				t.Errorf("left: %+v, %v", report, err)
			}
		})
	}
}

func TestLongBootcsImitationUpgradesBesideTheView(t *testing.T) {
	t.Parallel()
	for name, build := range map[string]func(bootctest.Image) testkit.Built{"chunked": bootctest.Image.Chunked, "plain": bootctest.Image.Plain} {
		t.Run(name, func(t *testing.T) {
			alone, f := bootctest.NewHost(t), newFixture(t, t.TempDir())
			testkit.Check(t, os.MkdirAll(f.store.Path("ostree/deploy"), 0o755))
			beside := &bootctest.Host{Repo: f.view.Dir()}
			old, app := f.add(build(release(1)), "quay.io/my_org/os-base:41"), f.load(debian("1"), "quay.io/example/app:1")
			f.reconcile(old, app)

			next := archive(t, build(release(2)))
			got, err := beside.Pull(t.Context(), next)
			testkit.Check(t, err)
			if want := map[string]int{"chunked": 2, "plain": 1}[name]; len(got.Fetched) != want {
				t.Errorf("it fetched %d layers, and only %d changed", len(got.Fetched), want)
			}
			want, err := alone.Pull(t.Context(), next)
			testkit.Check(t, err)
			if got, want := f.listing(beside.Repo, got.Commit), f.listing(alone.Repo, want.Commit); got != want {
				t.Errorf("from our layers it merged\n%s\nand from its own\n%s", got, want)
			}

			// Neither's clean-up may stop the other.
			testkit.Check(t, beside.Prune(t.Context(), next))
			f.reconcile(old, app)
			f.reconcile()
			again, err := beside.Pull(t.Context(), archive(t, build(release(2))))
			if err != nil || len(again.Fetched) != 0 {
				t.Errorf("after our images went, it fetched %d layers: %v", len(again.Fetched), err)
			}
			testkit.Run(t, "ostree", "fsck", "--repo="+f.view.Dir())
		})
	}
}

func TestLayersGetCommitsOnceTheStoreIsASysroot(t *testing.T) {
	t.Parallel()
	f := newFixture(t, t.TempDir())
	img := f.load(debian("1"), "quay.io/my_org/os-base:41")
	for _, sysroot := range []bool{false, true} {
		if sysroot {
			testkit.Check(t, os.Mkdir(f.store.Path("ostree/deploy"), 0o755))
		}
		f.reconcile(img)
		testkit.Check(t, f.view.Check(t.Context(), img))
		refs := testkit.Run(t, "ostree", "refs", "--repo="+f.view.Dir())
		if !strings.Contains(refs, nameRef) || strings.Contains(refs, bootc.LayerRefs) != sysroot {
			t.Errorf("with sysroot %t, the refs are\n%s", sysroot, refs)
		}
	}
}

func TestFirstReleasesCommitIsSoundAndThenReplaced(t *testing.T) {
	t.Parallel()
	f := newFixture(t, t.TempDir())
	f.reconcile(f.load(debian("1")))
	img := f.add(release(1).Plain(), "quay.io/my_org/os-base:41")
	merged, err := img.Tree()
	testkit.Check(t, err)
	d, err := bootc.DeployableV1(merged)
	testkit.Check(t, err)
	txn, err := f.repo().Begin(t.Context())
	testkit.Check(t, err)
	c := object.Commit{Metadata: commit.Bootable(bootc.Metadata(img.Image).With("sheaf.view", gvariant.String("1")), d.Kernel), Time: epoch(img)}
	c.Root, err = commit.BuildTree(t.Context(), txn, commit.Modifier{}, commit.FromImage("", d.Tree))
	testkit.Check(t, err)
	data, err := c.Encode()
	testkit.Check(t, err)
	sum, err := txn.WriteMetadata(object.TypeCommit, data)
	testkit.Check(t, err)
	txn.SetRef(repo.Ref{Name: "sheaf/image/sha256-" + img.Digest().Encoded()}, sum)
	txn.SetRef(repo.Ref{Name: nameRef}, sum)
	testkit.Check(t, txn.Commit(t.Context()))
	txn.Close()

	testkit.Check(t, f.view.Check(t.Context(), img))
	testkit.Check(t, os.Mkdir(f.store.Path("ostree/deploy"), 0o755))
	testkit.WantError(t, f.view.Check(t.Context(), img), "stops bootc")
	if built, _ := f.reconcile(img); built != 1 || f.repo().Has(sum.As(object.TypeCommit)) {
		t.Errorf("%d built; a labelled commit must take the old one's place", built)
	}
	if built, _ := f.reconcile(img); built != 0 {
		t.Error("it was built twice")
	}
}

func epoch(img *view.Image) time.Time {
	if img.Config.Created != nil {
		return *img.Config.Created
	}
	return time.Unix(0, 0)
}

func TestMalformedOstreeLayersAreUnfit(t *testing.T) {
	t.Parallel()
	const objects = "sysroot/ostree/repo/objects/"
	name := func(data []byte, typ object.Type) string { return objects + object.Sum(data).As(typ).Path(false) }
	meta, file := object.Attrs{Mode: 0o40755}.Encode(), object.Sum([]byte("not its content"))
	list := object.DirTree{Files: []object.FileEntry{{Name: "a", Checksum: file}}}.Encode()
	raw, err := object.Commit{Root: object.Dir{Tree: object.Sum(list), Meta: object.Sum(meta)}, Time: time.Unix(0, 0)}.Encode()
	testkit.Check(t, err)
	stored := objects + file.As(object.TypeFile).Path(false)
	entries := []testkit.Entry{
		testkit.File(name(raw, object.TypeCommit), raw), testkit.File(name(meta, object.TypeDirMeta), meta), testkit.File(name(list, object.TypeDirTree), list),
		testkit.File(stored+"-xattrs-link", ""), testkit.File(stored, "content"),
	}
	for count, want := range map[int]string{0: "has 0 commits", 2: "lack object", 4: "lack object", 5: "not those of their commit"} {
		f, layer := newFixture(t, t.TempDir()), testkit.Tar(entries[:count]...)
		img := testkit.Image{Layers: [][]byte{layer}}
		img.Config.Labels = map[string]string{bootctest.FinalDiffID: digest.FromBytes(layer).String()}
		added := f.add(img.Build())
		_, err := f.view.Add(t.Context(), added)
		testkit.WantError(t, err, want)
		if !errors.Is(err, view.ErrUnfit) || !errors.Is(f.view.Check(t.Context(), added), view.ErrUnfit) {
			t.Errorf("%v must leave the image out of the view, and no more", err)
		}
	}
}

func TestEtcAndUsrEtcBecomeOne(t *testing.T) {
	t.Parallel()
	f := newFixture(t, t.TempDir())
	merged, err := f.load([]testkit.Entry{
		testkit.File("usr/etc/app/app.conf", "kept"), testkit.Symlink("etc/app", "../usr/etc/app"),
		testkit.File("usr/etc/file", "kept"), testkit.Symlink("etc/file", "/opt/file"), testkit.Symlink("opt/file", "/usr/etc/file"),
		testkit.File("usr/etc/deep/2/conf", "kept"), testkit.Symlink("etc/deep", "/usr/etc/deep/2"),
		testkit.Symlink("usr/etc/back", "/etc/back"), testkit.File("etc/back", "kept"),
		testkit.File("usr/etc/both", "hidden"), testkit.File("etc/both", "kept"), testkit.File("usr/etc/twin", "kept"), testkit.File("etc/twin", "kept"),
	}).Tree()
	testkit.Check(t, err)
	d, err := bootc.Deployable(merged)
	testkit.Check(t, err)
	for _, name := range []string{"app/app.conf", "file", "deep/2/conf", "back", "both", "twin"} {
		if got, err := d.Tree.ReadFile("usr/etc/"+name, 100); string(got) != "kept" {
			t.Errorf("%s has %q, %v", name, got, err)
		}
	}
	if got := strings.Join(d.Lost, " "); got != "/usr/etc/both /etc/deep" {
		t.Errorf("reported as lost: %s", got)
	}
}

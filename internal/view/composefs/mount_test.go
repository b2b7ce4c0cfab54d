package composefs

import (
	"archive/tar"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/storetest"
	"github.com/sheaf/sheaf/internal/view"
	"github.com/sheaf/sheaf/internal/view/composefs/cfsmount"
)

// mounted mounts a new image. The store's path has what overlayfs takes for separators.
func mounted(t *testing.T, entries ...testkit.Entry) (*store.Store, *view.Image, Mounted) {
	testkit.NeedEROFS(t)
	s, dir := storetest.Open(t, filepath.Join(t.TempDir(), "a,b:c")), t.TempDir()
	img := storetest.Add(t, s, entries...)
	m, err := Mount(t.Context(), s, img.Image, Plain, dir)
	testkit.Check(t, err)
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return s, img, m
}

func TestMountShowsTheImage(t *testing.T) {
	_, _, m := mounted(t, testkit.Assorted()...)
	testkit.Describe(t, m.Dir).Want(t, "the mount", testkit.Extracted(t, testkit.Assorted()...))
	var fs unix.Statfs_t
	testkit.Check(t, unix.Statfs(m.Dir, &fs))
	if want := int64(unix.ST_RDONLY | unix.ST_NOSUID | unix.ST_NODEV); fs.Flags&want != want {
		t.Errorf("the mount has flags %#x, want ro, nosuid and nodev", fs.Flags)
	}
	var link, small unix.Stat_t
	testkit.Check(t, errors.Join(unix.Stat(m.Dir+"/link", &link), unix.Stat(m.Dir+"/a/small", &small)))
	if link.Ino != small.Ino || link.Nlink != 2 {
		t.Errorf("the hardlink has inode %d and %d links, want %d and 2", link.Ino, link.Nlink, small.Ino)
	}
	testkit.Check(t, cfsmount.Unmount(m.Dir))
	if left, _ := os.ReadDir(m.Dir); len(left) > 0 {
		t.Errorf("%d names are left after the unmount", len(left))
	}
	testkit.WantError(t, cfsmount.Unmount(m.Dir), "no composefs image is mounted")
}

func TestAnImagesOwnOverlayMarksAreEscaped(t *testing.T) {
	_, _, m := mounted(t, testkit.Dir("usr"),
		testkit.File("lower/gone", "old"), testkit.File("lower/stays", "old"),
		testkit.Special("upper/gone", tar.TypeChar, 0, 0),
		testkit.File("odd", "mine").Xattr("trusted.overlay.redirect", "/elsewhere").Xattr("trusted.overlay.metacopy", "m"))
	if got, err := os.ReadFile(m.Dir + "/odd"); err != nil || string(got) != "mine" {
		t.Errorf("a file with overlay xattrs reads %q, %v", got, err)
	}
	xattrs, err := disk.ListXattrs(m.Dir + "/odd")
	testkit.Check(t, err)
	if len(xattrs) == 0 {
		t.Skip("overlayfs passes escaped xattrs on only from Linux 6.7")
	}
	if xattrs["trusted.overlay.redirect"] != "/elsewhere" {
		t.Errorf("the file has xattrs %q", xattrs)
	}
	nested := t.TempDir()
	testkit.Check(t, unix.Mount("overlay", nested, "overlay", 0, "lowerdir="+m.Dir+"/upper:"+m.Dir+"/lower"))
	defer func() { testkit.Check(t, unix.Unmount(nested, unix.MNT_DETACH)) }()
	if _, err := os.Lstat(nested + "/gone"); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the image's whiteout hides nothing in an overlay of its own: %v", err)
	}
	_, err = os.Lstat(nested + "/stays")
	testkit.Check(t, err)
}

func TestPinLastsAsLongAsTheMount(t *testing.T) {
	s, img, m := mounted(t, testkit.Assorted()...)
	storetest.Add(t, s, testkit.File("other", "image"))
	open, err := os.Open(m.Dir + "/ping")
	testkit.Check(t, err)
	defer open.Close()
	testkit.WantError(t, cfsmount.Unmount(m.Dir), "busy", "close what is open")
	testkit.Check(t, unix.Unmount(m.Dir, unix.MNT_DETACH))

	if removed, err := New(s).Retain(t.Context(), nil); removed != 0 || err != nil {
		t.Errorf("the view dropped %d images in use: %v", removed, err)
	}
	pins, err := Pins(s)
	if err != nil || len(pins) != 1 || pins[0].Manifest != img.Digest() {
		t.Fatalf("with a file still open, the pins are %v, %v", pins, err)
	}
	testkit.Check(t, open.Close())
	// udev, or a namespace that another test made meanwhile, may let go a little later.
	for deadline := time.Now().Add(time.Minute); len(pins) > 0; time.Sleep(5 * time.Millisecond) {
		if pins, err = Pins(s); err != nil || time.Now().After(deadline) {
			t.Fatalf("after the last use, the pins are %v, %v", pins, err)
		}
	}
}

func TestMountRefusesWhatItCannotVouchFor(t *testing.T) {
	s, _, m := mounted(t, testkit.Assorted()...)
	if m.Verity {
		t.Skip("this filesystem has fs-verity, so the image cannot be changed")
	}
	testkit.Check(t, cfsmount.Unmount(m.Dir))
	d, err := fsverity.Parse(m.Digest)
	testkit.Check(t, err)
	image := cfsmount.Image{Path: s.Pool().ImagePath(d), Digest: d, Objects: s.Pool().ObjectsDir(), Verity: true}
	if err := image.Mount(m.Dir); !errors.Is(err, disk.ErrNoVerity) {
		t.Errorf("requiring fs-verity without it: %v", err)
	}
	storetest.Flip(t, image.Path, 2000)
	if image.Verity = false; !errors.Is(image.Mount(m.Dir), cfsmount.ErrWrongImage) {
		t.Error("a changed image was not refused")
	}
}

func TestUnmountLeavesOtherFilesystems(t *testing.T) {
	testkit.WantError(t, cfsmount.Unmount(testkit.LoopFS(t, "ext4", 8<<20).Dir), "no composefs image is mounted")
}

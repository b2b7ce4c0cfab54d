package host

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestFstabFollowsTheImageAndKeepsTheBootPartition(t *testing.T) {
	const bind = "/sysroot/boot /boot none bind 0 0\n"
	m := newMachine(t, 0)
	m.install(bootable("1", testkit.File("usr/fstab", "a /a\nLABEL=boot /boot\n"), testkit.Symlink("etc/fstab", "../usr/fstab"), testkit.File("etc/.updated", "")))
	m.wantFile("/etc/fstab", "a /a\n"+bind)
	wantMatches(t, m.running("/etc/.updated"), 0)
	m.update(bootable("2", testkit.File("etc/fstab", "a /a\nb /b\n")))
	m.wantFile("/etc/fstab", "a /a\nb /b\n"+bind)
	m.edit("/etc/fstab", "mine /c\n")
	m.update(bootable("3", testkit.File("etc/fstab", "a /a\nb /b\n")))
	m.wantWarning("has lost the boot partition")
	m.wantFile("/etc/fstab", "mine /c\n"+bind)
}

func TestDefaultsInUsrEtc(t *testing.T) {
	m := newMachine(t, 0)
	m.install(bootable("1", testkit.File("usr/etc/passwd", "1"), testkit.File("usr/etc/edited", "1"), testkit.File("usr/etc/conf", "hidden")))
	m.wantFile("/etc/passwd", "1")
	m.wantFile("/etc/conf", "default")
	m.edit("/etc/edited", "mine")
	m.update(bootable("2", testkit.File("usr/etc/passwd", "2"), testkit.File("usr/etc/edited", "2")))
	m.wantFile("/etc/passwd", "2")
	m.wantFile("/etc/edited", "mine")
	m.update(bootable("3", testkit.File("etc/passwd", "3"), testkit.File("usr/etc/vendor", "read from there")))
	m.wantFile("/etc/passwd", "3")
	wantMatches(t, m.running("/etc/vendor"), 0)
}

func TestAConflictInEtcLeavesTheOldSystem(t *testing.T) {
	m := newMachine(t, 0)
	m.install(bootable("1", testkit.File("etc/certs/bundle", "1")))
	next := bootable("2", testkit.Symlink("etc/certs", "/usr/share/certs"))
	m.stage(m.request(next))
	m.edit("/etc/certs/site", "mine")
	_, err := m.Finalize(t.Context())
	testkit.WantError(t, err, "/etc/certs", "site")
	m.wantVersions("1 2 1 -")
	if got := m.status().FinalizeError; got != err.Error() {
		t.Errorf("the status says %q", got)
	}
	_, err = m.Stage(t.Context(), m.request(next))
	testkit.WantError(t, err, "/etc/certs", "site")

	m.update(bootable("3", testkit.Symlink("etc/certs", "pki"), testkit.File("etc/pki/bundle", "3")))
	m.wantFile("/etc/certs/bundle", "3")
	m.wantFile("/etc/pki/site", "mine")
}

func TestNothingInEtcWedgesAnUpdate(t *testing.T) {
	testkit.Need(t, "chattr", "lsattr")
	m := newMachine(t, 0)
	m.install(bootable("1", testkit.Dir("etc/mounted"), testkit.Dir("etc/frozen")))
	first := m.running("/etc")
	m.edit("/etc/frozen/file", "kept")
	m.edit("/etc/sparse", "")
	testkit.Check(t, os.Truncate(first+"/sparse", 1<<30))
	testkit.Check(t, unix.Mkfifo(first+"/fifo", 0o600))
	root, err := os.OpenRoot(first)
	testkit.Check(t, err)
	deep := strings.Repeat(strings.Repeat("d", 200)+"/", 25)
	testkit.Check(t, root.MkdirAll(deep, 0o755))
	testkit.Check(t, root.WriteFile(deep+"file", []byte("deep"), 0o644))
	testkit.Check(t, root.Close())
	testkit.Run(t, "chattr", "+i", first+"/frozen/file", first+"/frozen", first+"/conf", first)
	outside := t.TempDir()
	testkit.Check(t, os.WriteFile(outside+"/precious", nil, 0o600))
	testkit.Check(t, unix.Mount(outside, first+"/mounted", "", unix.MS_BIND, ""))

	m.update(bootable("2"))
	m.wantFile("/etc/frozen/file", "kept")
	wantMatches(t, m.running("/etc/mounted/*"), 0)
	if flags := testkit.Run(t, "lsattr", m.running("/etc/conf")); flags[4] != 'i' {
		t.Errorf("the attributes are %s", flags)
	}
	m.update(bootable("1", testkit.Dir("etc/mounted"), testkit.Dir("etc/frozen"))) // in place of the frozen /etc
	m.update(bootable("3"))
	wantMatches(t, outside+"/precious", 1)
	testkit.Check(t, unix.Unmount(first+".next/mounted", 0))
	m.update(bootable("4"))
	wantMatches(t, m.Store.Path("state/deploy/*"), 2)
	if info, err := os.Stat(m.running("/etc/sparse")); err != nil || info.Size() != 1<<30 || disk.Usage(info) > 0 {
		t.Errorf("the sparse file is %v, %v", info, err)
	}
}

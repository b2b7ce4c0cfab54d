package host

import (
	"flag"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/storetest"
)

const firstReleaseHost = "testdata/v1/host.tar.gz"

var firstRelease = flag.String("first-release", "", "record "+firstReleaseHost+" with this sheaf program")

// releaseFor has what the first release got wrong: defaults in /usr/etc, an fstab,
// and a key in kargs.d that means nothing.
func releaseFor(version, kargs string) []testkit.Entry {
	return withSystemd(version, asks(kargs), testkit.File("usr/etc/passwd", version), testkit.File("etc/fstab", "tmpfs /srv/"+version+"\n"))
}

func TestRecordFirstRelease(t *testing.T) {
	if *firstRelease == "" {
		t.Skip("the fixture is recorded once")
	}
	t.Setenv("SHEAF_INIT", testkit.FakeInit(t))
	dir := testkit.LoopFS(t, "ext4", 128<<20).Dir
	for i, command := range [][]string{{"install", "--karg=mine", "--karg=root=LABEL=root"}, {"switch"}, {"switch"}} {
		version := string(rune('1' + i))
		archive := testkit.Image{Name: "os:" + version, Arch: "amd64", Layers: [][]byte{testkit.Tar(releaseFor(version, "kargs = ['image="+version+"']\nnote = 1")...)}}.
			Build().WriteArchive(t, filepath.Join(t.TempDir(), "image"))
		if i > 0 {
			testkit.Run(t, *firstRelease, "--store", dir, "host", "finalize")
		}
		testkit.Run(t, *firstRelease, append([]string{"--store", dir, "host"}, append(command, archive)...)...)
	}
	testkit.Check(t, os.MkdirAll(filepath.Dir(firstReleaseHost), 0o755))
	testkit.Run(t, "tar", "-czf", firstReleaseHost, "-C", dir, "--exclude=lost+found", "--exclude=ballast", ".")
}

// The fixture has 1 to roll back to, 2 as its default, and 3 staged.
func TestAHostOfTheFirstRelease(t *testing.T) {
	if runtime.GOARCH != "amd64" {
		t.Skip("the fixture is for amd64")
	}
	t.Setenv("SHEAF_INIT", testkit.FakeInit(t))
	dir := testkit.LoopFS(t, "ext4", 64<<20).Dir
	testkit.Run(t, "tar", "-xzf", firstReleaseHost, "-C", dir)
	h, err := Open(storetest.Open(t, dir), "")
	testkit.Check(t, err)
	h.Program = testkit.FakeInit(t)
	m := &machine{Host: h, t: t, target: &Target{args: []bls.Arg{"rw", "root=LABEL=root"}}}
	m.powerOn()
	m.wantVersions("2 3 2 1")
	m.edit("/etc/conf", "edited")

	m.reboot()
	m.confirm()
	m.wantVersions("3 - 3 2")
	m.wantFile("/etc/passwd", "3")
	m.update(releaseFor("4", "kargs = ['image=4']"))
	m.confirm()
	m.wantArgs("[image=4 rw mine ROOT]")
	m.wantFile("/etc/conf", "edited")
	// That release never updated fstab, and what it left behind looks like a local change.
	m.wantFile("/etc/fstab", "tmpfs /srv/4\ntmpfs /srv/1\n/sysroot/boot /boot none bind 0 0\n")

	testkit.Check(t, m.Rollback(t.Context()))
	m.reboot()
	m.wantVersions("3 - 3 4")
	m.wantArgs("[image=3 rw mine ROOT]")
	m.wantHeld(releaseFor("4", "kargs = ['image=4']"))
}

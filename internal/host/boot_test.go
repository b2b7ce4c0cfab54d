package host

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/storetest"
	"github.com/sheaf/sheaf/internal/view/composefs"
)

func (m *machine) pin(which string, pinned bool) {
	m.t.Helper()
	if changed, err := m.Pin(m.t.Context(), which, pinned); !changed || err != nil {
		m.t.Fatalf("changed: %v, %v", changed, err)
	}
}

func TestAPinnedDeploymentStays(t *testing.T) {
	m := newMachine(t, 0)
	m.install(bootable("1"))
	m.edit("/etc/conf", "of the first")
	m.pin("", true)
	for _, version := range []string{"2", "3", "4"} {
		m.update(bootable(version))
	}
	testkit.Check(t, m.Rollback(t.Context()))
	m.wantVersions("4 - 3 4")
	s := m.status()
	if len(s.Others) != 1 || s.Others[0].Version != "1" || !s.Others[0].Pinned {
		t.Fatalf("the others are %+v", s.Others)
	}
	if entries := m.menu().entries; !slices.IsSortedFunc(entries, func(a, b *entry) int { return bls.CompareVersions(b.Name, a.Name) }) {
		t.Error("GRUB would see another order")
	}
	if spare, err := m.Spare(t.Context()); err != nil || len(spare) != 1 || spare[0] != m.request(bootable("2")).Image.Digest() {
		t.Errorf("the spare images are %v, %v", spare, err)
	}
	for which, want := range map[string]string{"staged": "no staged", "abc": "is no deployment", "0000000": "is no deployment"} {
		_, err := m.Pin(t.Context(), which, true)
		testkit.WantError(t, err, want)
	}
	m.pin(s.Others[0].Digest.Encoded()[:12], false)
	m.update(bootable("5"))
	wantMatches(t, m.Store.Path("state/deploy/*"), 2)
}

func TestABootPartitionForTwoKernels(t *testing.T) {
	m := newMachine(t, 12<<20)
	release := func(version string) []testkit.Entry {
		return withSystemd(version, testkit.File(modules+"/vmlinuz", append(testkit.Noise(1, 3<<20), version...)))
	}
	wantFull := func(advice, versions string) {
		t.Helper()
		_, err := m.Stage(t.Context(), m.request(release("9")))
		testkit.WantError(t, err, "too full", advice)
		m.wantVersions(versions)
	}
	m.install(release("1"))
	m.stage(m.request(release("abandoned")))
	m.update(release("2"))
	wantFull("sheaf host confirm", "2 - 2 1") // 1 is the only one known to boot
	m.confirm()
	m.pin("rollback", true)
	wantFull("sheaf host unpin", "2 - 2 1")
	m.pin("rollback", false)
	m.stage(m.request(release("3")))
	m.wantWarning("removing the deployment to roll back to")
	m.wantVersions("2 3 2 -")
	m.reboot()
	m.wantVersions("3 - 3 2")
}

func TestDeviceTrees(t *testing.T) {
	m := newMachine(t, 0)
	release := func(version string) []testkit.Entry {
		return bootable(version, testkit.File(modules+"/devicetree", deviceTreeMagic+"one "+version),
			testkit.File(modules+"/dtb/maker/board.dtb", deviceTreeMagic+"board "+version), testkit.File(modules+"/dtb/source.dts", "/dts-v1/;"))
	}
	want := func(content string) {
		t.Helper()
		if data, err := os.ReadFile(m.inBoot(m.status().Booted.DeviceTree)); err != nil || string(data) != deviceTreeMagic+content {
			t.Errorf("the device tree is %q, want %q: %v", data, content, err)
		}
	}
	choose := func(version string, choice DeviceTree) error {
		r := m.request(release(version))
		r.DeviceTree = choice
		_, err := m.Stage(t.Context(), r)
		m.reboot()
		return err
	}
	m.install(release("1"))
	want("one 1")
	testkit.Check(t, choose("2", "maker/board.dtb"))
	m.update(release("3"))
	want("board 3")
	testkit.WantError(t, choose("4", "other.dtb"), "none of that name")
	testkit.WantError(t, choose("4", "source.dts"), "not a compiled device tree")

	own := filepath.Join(t.TempDir(), "own.dtb")
	testkit.Check(t, os.WriteFile(own, []byte(deviceTreeMagic+"own"), 0o644))
	testkit.Check(t, choose("4", DeviceTree(own)))
	testkit.Check(t, os.Remove(own))
	m.update(release("5"))
	m.update(release("6"))
	want("own")

	testkit.Check(t, choose("7", DeviceTreeAuto))
	testkit.Check(t, os.WriteFile(m.Boot+"/hand.dtb", []byte(deviceTreeMagic+"by hand"), 0o644))
	m.editEntry("initrd ", "devicetree-overlay /a.dtbo\ninitrd /boot/hand.dtb\ninitrd ")
	m.editEntry("# sheaf", "devicetree /boot/hand.dtb\n# sheaf")
	m.update(release("8"))
	want("by hand")
	if e := m.menu().booted; len(e.Other) != 2 || len(e.Initrd) != 2 || e.Initrd[0] != "/boot/hand.dtb" {
		t.Errorf("the entry is %+v", e.Entry)
	}
	testkit.Check(t, choose("9", DeviceTreeNone))
	if got := m.status().Booted.DeviceTree; got != "" {
		t.Errorf("the device tree is %s", got)
	}
}

// seal adds a unified kernel image whose command line starts with the digest.
func (m *machine) seal(entries []testkit.Entry, prefix, args string) []testkit.Entry {
	built, err := composefs.BuildStored(m.t.Context(), m.Store, storetest.Add(m.t, m.Store, entries...).Image, composefs.Boot)
	testkit.Check(m.t, err)
	return append(entries, testkit.File(ukiDir+"/os.efi", testkit.FakeUKI(prefix+built.Digest.String()+" "+args+"\n")))
}

func TestSealedImages(t *testing.T) {
	m := newMachine(t, 0)
	m.install(withSystemd("1"), "mine")
	root := string(m.target.args[1])
	sealed := m.seal(withSystemd("2"), "composefs=?", root)
	m.update(sealed)
	m.wantVersions("2 - 2 1")
	m.wantArgs("[ROOT]")
	if e, s := m.menu().booted, m.status().Booted; e.Options != "" || e.Linux != "" || e.tries != 2 || !s.Sealed {
		t.Errorf("the entry is %+v", e)
	}
	m.confirm()
	if staged, err := m.upgrade(sealed); staged || err != nil {
		t.Errorf("staged: %v, %v", staged, err)
	}

	for want, r := range map[string]Request{
		"has changed since it was sealed": m.request(append(slices.Clone(sealed), testkit.File("usr/more", ""))),
		"cannot be changed":               m.request(sealed, "quiet"),
		"does not have root=/dev/sda":     m.request(sealed, "root=/dev/sda"),
		"boots from root=LABEL=other":     m.request(m.seal(withSystemd("3"), "composefs=?", "root=LABEL=other")),
		"boots only with fs-verity":       m.request(m.seal(withSystemd("3"), "composefs=", root)),
		"by sha256":                       m.request(bootable("3", testkit.File(ukiDir+"/a.efi", testkit.FakeUKI("composefs="+fsverity.New(fsverity.SHA256).Finish().String())))),
		"read the command line":           m.request(bootable("3", testkit.File(ukiDir+"/a.efi", "MZ"))),
	} {
		_, err := m.Stage(t.Context(), r)
		testkit.WantError(t, err, want)
	}
	m.update(withSystemd("4", testkit.File(ukiDir+"/plain.efi", testkit.FakeUKI("quiet"))))
	m.wantVersions("4 - 4 2")
	m.wantArgs("[rw ROOT mine]")
}

func TestAKernelThatWasHalfRemovedIsCopiedAgain(t *testing.T) {
	m := newMachine(t, 0)
	m.install(bootable("1"))
	next := bootable("2", testkit.File(modules+"/vmlinuz", "another kernel"))
	m.stage(m.request(next))
	staged, err := m.readEntries(stagedDir)
	testkit.Check(t, err)
	// This is what a kill leaves, between dropping the entry and removing all its files.
	kernel := m.inBoot(staged[0].Linux)
	testkit.Check(t, m.dropStaged())
	testkit.Check(t, os.Remove(kernel))
	m.update(next)
	if got, err := os.ReadFile(kernel); string(got) != "another kernel" {
		t.Errorf("the kernel is %q: %v", got, err)
	}
	if left, _ := filepath.Glob(m.Boot + "/*.next"); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}

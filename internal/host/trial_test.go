package host

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/packaging/systemd"
)

// withSystemd is bootable for an image whose boots are counted.
func withSystemd(version string, more ...testkit.Entry) []testkit.Entry {
	return bootable(version, append([]testkit.Entry{
		testkit.File("usr/lib/systemd/systemd", "").Perm(0o755), testkit.Symlink("sbin/init", "/usr/lib/systemd/systemd"),
		testkit.File("usr/lib/systemd/system/boot-complete.target", ""),
	}, more...)...)
}

func (m *machine) confirm() {
	m.t.Helper()
	if confirmed, err := m.Confirm(m.t.Context()); err != nil || !confirmed {
		m.t.Fatalf("confirmed: %v, %v", confirmed, err)
	}
}

func (m *machine) reject() bool {
	m.t.Helper()
	reboot, err := m.Reject(m.t.Context(), "web.service failed")
	testkit.Check(m.t, err)
	return reboot
}

func (m *machine) wantHeld(entries []testkit.Entry) {
	m.t.Helper()
	if _, err := m.upgrade(entries); !errors.Is(err, ErrHeld) || m.status().Staged != nil {
		m.t.Fatalf("an upgrade to a held release: %v", err)
	}
}

func TestAGoodReleaseLeavesNoTraceOfItsTrial(t *testing.T) {
	m := newMachine(t, 0)
	m.install(withSystemd("1"), "panic=0")
	wantMatches(t, m.Boot+"/loader/entries/*+*", 0)
	m.update(withSystemd("2"))
	m.wantVersions("2 - 2 1")
	if s := m.status(); *s.Booted.TriesLeft != 2 || s.Rollback.TriesLeft != nil || slices.Contains(s.Booted.KernelArgs, "panic=10") ||
		!strings.Contains(string(m.Cmdline), " panic=10 ") || !strings.HasSuffix(string(m.Cmdline), " panic=0") {
		t.Errorf("booted with %s, and the status is %+v", m.Cmdline, s.Booted)
	}
	if unit := m.read("/etc/" + trialUnit); !strings.Contains(unit, `ExecStart="/sysroot/state/deploy/`+m.bootedID().String()+`/bin/sheaf" --store`) {
		t.Errorf("the unit is %s", unit)
	}
	m.confirm()
	m.wantVersions("2 - 2 1")
	text, err := os.ReadFile(m.Boot + "/loader/entries/bootc_test_os-2-1.conf")
	if err != nil || strings.Contains(string(text), "panic=10") {
		t.Errorf("the entry is %s, %v", text, err)
	}
	wantMatches(t, m.running("/bin"), 0)
	wantMatches(t, m.running("/etc/systemd/system/*/*"), 0)
	if m.reject() {
		t.Error("a confirmed deployment was rebooted")
	}

	// An image that has the unit checks its own boot, and systemd may be the first to confirm it.
	m.update(withSystemd("3", testkit.File("usr/lib/systemd/system/"+systemd.CheckBootName, ""), testkit.File(systemd.Program, "")))
	if link, err := os.Readlink(m.running("/etc/" + trialLink)); err != nil || !strings.HasPrefix(link, "/usr/lib/") {
		t.Errorf("the unit is %s, %v", link, err)
	}
	wantMatches(t, m.running("/bin"), 0)
	testkit.Check(t, os.Rename(filepath.Join(m.Boot, entriesDir, m.menu().booted.Name), m.Boot+"/loader/entries/bootc_test_os-3-1.conf"))
	m.confirm()
	if line := m.menu().booted.cmdline(); strings.Contains(string(line), "panic=10") {
		t.Errorf("the options are %s", line)
	}
}

func TestAReleaseThatPanicsIsHeld(t *testing.T) {
	m := newMachine(t, 0)
	m.install(withSystemd("1"))
	m.update(withSystemd("2"))
	m.powerOn()
	m.powerOn()
	m.wantVersions("2 - 2 1") // on its last try
	m.powerOn()
	m.wantVersions("1 - 1 2")
	if s := m.status(); !s.Rollback.Failed || len(s.Held) != 1 || s.Held[0].Reason != BootFailed || s.Held[0].Digest != s.Rollback.Digest {
		t.Errorf("the status is %+v", s)
	}
	m.wantHeld(withSystemd("2"))
	testkit.WantError(t, m.Rollback(t.Context()), "failed to boot")

	m.update(withSystemd("3"))
	m.confirm()
	m.wantVersions("3 - 3 1")
	m.wantHeld(withSystemd("2")) // though its entry has gone
	forced := m.request(withSystemd("2"))
	forced.Upgrade, forced.Force = true, true
	m.stage(forced)
	m.wantWarning("version 2 is older than the current 3")
	if staged, err := m.upgrade(withSystemd("2")); !staged || err != nil {
		t.Errorf("the next upgrade undid the forced one: %v", err)
	}
	m.reboot()
	if s := m.status(); len(s.Held) > 0 || *s.Booted.TriesLeft != 2 {
		t.Errorf("the status is %+v", s)
	}
}

func TestAFailedCheckFallsBackUnderAnyLoader(t *testing.T) {
	for _, loader := range []string{"systemd-boot", "GRUB"} {
		m := newMachine(t, 0)
		m.install(withSystemd("1"))
		m.stage(m.request(withSystemd("2")))
		_, err := m.Finalize(t.Context())
		testkit.Check(t, err)
		powerOn := m.powerOn
		if loader == "GRUB" {
			powerOn = func() { // it goes by name, and counts nothing
				m.Cmdline = slices.MaxFunc(m.menu().entries, func(a, b *entry) int { return bls.CompareVersions(a.Name, b.Name) }).cmdline()
			}
		}
		for range m.Tries {
			if powerOn(); m.status().Booted.Version != "2" || !m.reject() {
				t.Fatalf("%s: the release did not get its tries: %s", loader, m.versions())
			}
		}
		powerOn()
		m.wantVersions("1 - 1 2")
		if s := m.status(); len(s.Held) != 1 || s.Held[0].Detail != "web.service failed" || !s.Rollback.Failed {
			t.Errorf("%s: the status is %+v", loader, s)
		}
		m.wantHeld(withSystemd("2"))
	}
}

func TestOnlyAProvenReleaseIsFallenBackTo(t *testing.T) {
	m := newMachine(t, 0)
	m.install(withSystemd("1"))
	m.update(withSystemd("2"))
	m.update(withSystemd("3")) // before 2 was confirmed
	m.wantVersions("3 - 3 1")
	m.confirm()

	// An argument that keeps the system from booting is gone back from too.
	m.update(withSystemd("3"), "fatal")
	for range m.Tries {
		m.powerOn()
	}
	if s := m.status(); slices.Contains(s.Booted.KernelArgs, "fatal") || !s.Rollback.Failed || len(s.Held) > 0 {
		t.Errorf("the status is %+v", s)
	}
	r := m.request(withSystemd("3"), "fatal")
	r.Upgrade = true
	if _, err := m.Stage(t.Context(), r); !errors.Is(err, ErrHeld) {
		t.Errorf("the same upgrade again: %v", err)
	}
}

func TestBootsAreCountedOnlyIfOneCanBeConfirmed(t *testing.T) {
	m := newMachine(t, 0)
	m.install(withSystemd("1"))
	wantUncounted := func(why string, entries []testkit.Entry) {
		t.Helper()
		m.update(entries)
		m.wantWarning(why)
		wantMatches(t, m.Boot+"/loader/entries/*+*", 0)
	}
	wantUncounted("its init is not systemd", bootable("2"))
	wantUncounted("transient", withSystemd("3", testkit.File("usr/lib/composefs/setup-root-conf.toml", "[etc]\ntransient = true")))
	outside := t.TempDir()
	testkit.Check(t, os.Symlink(outside, m.running("/etc/systemd")))
	wantUncounted("its /etc takes no unit", withSystemd("4"))
	wantMatches(t, outside+"/*", 0)
	testkit.Check(t, os.Remove(m.running("/etc/systemd")))
	m.Program = "/dev/null"
	wantUncounted("this sheaf cannot run there", withSystemd("5"))
	m.Program, m.Tries = testkit.FakeInit(t), 0
	wantUncounted("", withSystemd("6"))
}

func TestARollbackHoldsItsRelease(t *testing.T) {
	m := newMachine(t, 0)
	m.install(bootable("1"))
	m.update(bootable("2"))
	testkit.Check(t, m.Rollback(t.Context()))
	m.wantHeld(bootable("2")) // while it still runs
	m.reboot()
	m.wantHeld(bootable("2"))
	if held := m.status().Held; len(held) != 1 || held[0].Reason != RolledBack || held[0].Version != "2" {
		t.Errorf("the holds are %+v", held)
	}
	testkit.Check(t, m.Rollback(t.Context()))
	if held := m.status().Held; len(held) > 0 {
		t.Errorf("undoing the rollback left %+v", held)
	}
}

func TestANewSheafInitIsNoUpgrade(t *testing.T) {
	m := newMachine(t, 0)
	m.install(bootable("1"))
	m.update(bootable("2"))
	testkit.Check(t, os.WriteFile(os.Getenv("SHEAF_INIT"), append(testkit.FakeProgram(), "newer"...), 0o755))
	if staged, err := m.upgrade(bootable("2")); staged || err != nil {
		t.Errorf("staged: %v, %v", staged, err)
	}
	m.wantVersions("2 - 2 1")
}

package host

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree/label"
)

func (m *machine) wantLabels(want map[string]string) {
	m.t.Helper()
	for path, kind := range want {
		if got := testkit.LabelType(path); got != kind {
			m.t.Errorf("%s is labelled %q, want %s", path, got, kind)
		}
	}
	for _, dir := range []string{m.Store.Dir(), m.Boot} {
		testkit.Check(m.t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
			if testkit.LabelType(path) == "" {
				m.t.Errorf("%s has no label", path)
			}
			return err
		}))
	}
}

func withoutSELinux(t *testing.T) {
	if label.Enabled() {
		t.Skip("this machine's own policy labels new files")
	}
}

func TestEveryFileOfAHostIsLabelled(t *testing.T) {
	withoutSELinux(t)
	m := newMachine(t, 32<<20)
	system := func(version string, rules ...string) []testkit.Entry {
		return withSystemd(version, append(testkit.Policy(rules...), testkit.File("etc/shadow", ""), testkit.File("var/tmp/left", ""))...)
	}
	m.install(system("1"))
	m.wantLabels(map[string]string{
		m.Store.Dir(): "root_t", m.Store.Pool().ObjectPath(m.bootedID()): "usr_t", m.Store.Path("index.json"): "default_t", m.Boot + "/loader": "boot_t",
		m.running("/etc/shadow"): "shadow_t", m.running("/etc/fstab"): "etc_t", m.running("/var/tmp/left"): "var_t",
	})

	// The next /etc goes by the next policy and the machine's own rules. /var is the machine's.
	m.edit("/etc/mine", "")
	m.edit("/etc/selinux/test/contexts/files/file_contexts.local", "/etc/mine "+testkit.Label("mine_t"))
	m.edit("/var/new", "")
	testkit.Check(t, unix.Setxattr(m.running("/var/version"), "security.selinux", []byte(testkit.Label("chosen_t")), 0))
	m.update(system("2", "/etc/conf conf_t"))
	m.wantLabels(map[string]string{
		m.running("/etc/conf"): "conf_t", m.running("/etc/mine"): "mine_t", m.running("/bin/sheaf"): "bin_t",
		m.running("/var/new"): "var_t", m.running("/var/version"): "chosen_t",
	})

	m.edit("/etc/selinux/test/contexts/files/file_contexts.local", "/etc/( broken")
	m.update(system("3"))
	m.wantWarning("file_contexts.local, line 1")
	testkit.Check(t, m.Rollback(m.ctx()))
	m.wantLabels(map[string]string{m.running("/etc/mine"): "etc_t"})

	_, err := m.Stage(m.ctx(), m.request(system("4", "/usr/( usr_t")))
	testkit.WantError(t, err, "malformed SELinux policy", "line 9")
}

func TestAHostGetsLabelsWithItsFirstPolicy(t *testing.T) {
	withoutSELinux(t)
	m := newMachine(t, 0)
	m.install(bootable("1"))
	if got := testkit.LabelType(m.running("/etc/conf")); got != "" {
		t.Errorf("without a policy, a file is labelled %s", got)
	}
	m.update(bootable("2", testkit.Policy()...))
	m.wantLabels(map[string]string{m.running("/var/version"): "var_t", m.Boot + "/loader/entries": "boot_t"})
}

func TestRefusedLabelsAreLeftToOneDeploymentsBoot(t *testing.T) {
	etc := t.TempDir()
	testkit.Check(t, relabelAtBoot(etc, []string{"/etc/100% \"new\"", "/var/other"}))
	text, err := os.ReadFile(filepath.Join(etc, relabelUnit))
	if !strings.HasSuffix(string(text), `restorecon -iF "/etc/100%% \"new\""`+"\n") {
		t.Errorf("the unit is %q, %v", text, err)
	}
	testkit.Check(t, relabelAtBoot(etc, nil))
	wantMatches(t, etc+"/systemd/system/*.service", 0)
}

func TestAnInitramfsWithOurDracutModuleIsUsed(t *testing.T) {
	m := newMachine(t, 0)
	initrd := testkit.Gzip([]byte("usr/lib/systemd/system" + dracutModule))
	m.install(bootable("1", testkit.File("usr/lib/modules/"+testkit.KernelVersion+"/initramfs.img", initrd)))
	if got, err := os.ReadFile(m.inBoot(m.menu().entries[0].Initrd[0])); string(got) != string(initrd) {
		t.Errorf("another initramfs is booted: %v", err)
	}
}

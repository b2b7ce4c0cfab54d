package host

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/storetest"
)

// machine is a host on a filesystem of its own.
type machine struct {
	*Host
	t      *testing.T
	target *Target
	// messages has the warnings of what ran under ctx.
	messages strings.Builder
}

func (m *machine) ctx() context.Context {
	return progress.With(m.t.Context(), progress.NewPlain(&m.messages, progress.Warn))
}

// wantWarning checks the warnings since it was last called.
func (m *machine) wantWarning(want string) {
	m.t.Helper()
	if !strings.Contains(m.messages.String(), want) {
		m.t.Fatalf("no warning says %q: %s", want, &m.messages)
	}
	m.messages.Reset()
}

func (m *machine) status() Status {
	m.t.Helper()
	s, err := m.Status(m.t.Context())
	testkit.Check(m.t, err)
	return s
}

// newMachine prepares a machine. If bootSize is not 0, it has a boot partition.
func newMachine(t *testing.T, bootSize int64) *machine {
	t.Setenv("SHEAF_INIT", testkit.FakeInit(t))
	dir, boot := testkit.LoopFS(t, "ext4", 64<<20).Dir, ""
	if bootSize > 0 {
		boot = testkit.LoopFS(t, "ext4", bootSize).Dir
	}
	target, err := Inspect(dir, boot, nil)
	testkit.Check(t, err)
	h, err := Open(storetest.Open(t, dir), boot)
	testkit.Check(t, err)
	h.Program = testkit.FakeInit(t)
	return &machine{Host: h, t: t, target: target}
}

// bootable is an image whose /etc/version and /var/version hold its version.
func bootable(version string, more ...testkit.Entry) []testkit.Entry {
	return append(append(testkit.BootFiles(),
		testkit.File("usr/lib/modules/"+testkit.KernelVersion+"/kernel/loop.ko", testkit.FakeModule("name=loop", "version="+version)),
		testkit.File("usr/lib/os-release", "ID=test-os\nPRETTY_NAME=\"Test OS\"\nVERSION_ID="+version+"\n"),
		testkit.File("etc/version", version), testkit.File("etc/conf", "default"), testkit.File("var/version", version),
	), more...)
}

func (m *machine) request(entries []testkit.Entry, args ...bls.Arg) Request {
	return Request{Image: storetest.Add(m.t, m.Store, entries...).Image, Reference: "os:latest", AddArgs: args}
}

func (m *machine) install(entries []testkit.Entry, args ...bls.Arg) {
	m.t.Helper()
	testkit.Check(m.t, m.Install(m.t.Context(), m.target, m.request(entries, args...)))
	m.reboot()
}

func (m *machine) stage(r Request) bool {
	m.t.Helper()
	staged, err := m.Stage(m.ctx(), r)
	testkit.Check(m.t, err)
	return staged
}

// reboot finalizes, as the unit would, and starts the default entry.
func (m *machine) reboot() {
	m.t.Helper()
	_, err := m.Finalize(m.ctx())
	testkit.Check(m.t, err)
	m.powerOn()
}

// powerOn does what systemd-boot does: it takes a try from the first entry, and starts it.
func (m *machine) powerOn() {
	m.t.Helper()
	m.Cmdline = ""
	e := m.menu().entries[0]
	if m.loaderCounted = !e.proven(); m.loaderCounted {
		name, _ := bls.CutCounter(e.Name)
		name = fmt.Sprintf("%s+%d-1.conf", strings.TrimSuffix(name, ".conf"), max(e.tries-1, 0))
		testkit.Check(m.t, os.Rename(filepath.Join(m.Boot, entriesDir, e.Name), filepath.Join(m.Boot, entriesDir, name)))
	}
	m.Cmdline = "initrd=x " + e.cmdline()
}

// update stages an image and boots it.
func (m *machine) update(entries []testkit.Entry, args ...bls.Arg) {
	m.t.Helper()
	m.stage(m.request(entries, args...))
	m.reboot()
}

// upgrade is what the timer does when the host's tag names this image.
func (m *machine) upgrade(entries []testkit.Entry) (bool, error) {
	r := m.request(entries)
	r.Upgrade = true
	return m.Stage(m.ctx(), r)
}

func (m *machine) menu() *menu {
	m.t.Helper()
	menu, err := m.readMenu()
	testkit.Check(m.t, err)
	return menu
}

// versions shows the booted, staged, default and rollback deployments.
func (m *machine) versions() string {
	m.t.Helper()
	s := m.status()
	words := []string{"-", "-", "-", "-"}
	for i, d := range []*Deployment{s.Booted, s.Staged, s.Default, s.Rollback} {
		if d != nil {
			words[i] = d.Version
		}
	}
	return strings.Join(words, " ")
}

func (m *machine) wantVersions(want string) {
	m.t.Helper()
	if got := m.versions(); got != want {
		m.t.Fatalf("booted, staged, default and rollback are %q, want %q", got, want)
	}
	m.wantBootable()
}

// wantBootable checks that every entry has all that it boots from.
func (m *machine) wantBootable() {
	m.t.Helper()
	for _, e := range m.menu().entries {
		dir := m.deployDir(e.root.Composefs)
		paths := []string{m.Store.Pool().ImagePath(e.root.Composefs), dir + "/etc/version", dir + "/var/version"}
		for _, file := range append([]string{cmp.Or(e.Linux, e.EFI)}, e.Initrd...) {
			paths = append(paths, m.inBoot(file))
		}
		if !e.proven() && !m.menu().failed(e) {
			paths = append(paths, dir+"/etc/"+trialUnit, dir+"/bin/sheaf")
		}
		for _, path := range paths {
			_, err := os.Stat(path)
			testkit.Check(m.t, err)
		}
	}
}

// inBoot returns where a file is that an entry names.
func (m *machine) inBoot(path string) string {
	return filepath.Join(m.Boot, strings.TrimPrefix(path, "/boot/"))
}

// running returns where the booted system has a path below /etc or /var.
func (m *machine) running(path string) string { return m.deployDir(m.bootedID()) + path }

func (m *machine) read(path string) string {
	m.t.Helper()
	data, err := os.ReadFile(m.running(path))
	testkit.Check(m.t, err)
	return string(data)
}

func (m *machine) wantFile(path, want string) {
	m.t.Helper()
	if got := m.read(path); got != want {
		m.t.Fatalf("%s is %q, want %q", path, got, want)
	}
}

func (m *machine) edit(path, content string) {
	testkit.Check(m.t, os.WriteFile(m.running(path), []byte(content), 0o644))
}

func wantMatches(t *testing.T, pattern string, want int) {
	t.Helper()
	if got, _ := filepath.Glob(pattern); len(got) != want {
		t.Fatalf("%s matches %q, want %d", pattern, got, want)
	}
}

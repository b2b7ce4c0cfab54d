package host

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/cpio"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
)

const modules = "usr/lib/modules/" + testkit.KernelVersion

func TestLifeOfAHost(t *testing.T) {
	m := newMachine(t, 0)
	m.Boot += "/" // as a shell completes it
	m.install(bootable("9"))
	m.wantVersions("9 - 9 -")
	m.wantFile("/etc/fstab", "/sysroot/boot /boot none bind 0 0\n")
	testkit.WantError(t, m.Rollback(t.Context()), "no earlier deployment")
	if e := m.menu().entries[0]; e.Name != "bootc_test_os-9-1.conf" || !strings.HasPrefix(e.Linux, "/boot/bootc_composefs-") {
		t.Errorf("the entry is %s, with kernel %s", e.Name, e.Linux)
	}
	foreign := filepath.Join(m.Boot, entriesDir, "other.conf")
	testkit.Check(t, os.WriteFile(foreign, []byte("linux /other\n"), 0o644))
	if m.stage(m.request(bootable("9"))) {
		t.Error("the running image was staged")
	}

	m.stage(m.request(bootable("abandoned")))
	m.stage(m.request(bootable("10")))
	m.wantVersions("9 10 9 -")
	m.edit("/etc/conf", "edited after staging")
	m.edit("/var/version", "mine")
	m.reboot()
	m.wantVersions("10 - 10 9")
	m.wantFile("/etc/version", "10")
	m.wantFile("/etc/conf", "edited after staging")
	m.wantFile("/var/version", "mine")

	m.edit("/etc/conf", "broken")
	m.stage(m.request(bootable("dropped")))
	testkit.Check(t, m.Rollback(t.Context()))
	m.wantVersions("10 - 9 10")
	m.reboot()
	m.wantFile("/etc/conf", "edited after staging")

	// What runs is what there is to go back to, whatever is the default.
	testkit.Check(t, m.Rollback(t.Context()))
	m.stage(m.request(bootable("11")))
	m.reboot()
	m.wantVersions("11 - 11 9")
	wantMatches(t, m.Store.Path("state/deploy/*"), 2)
	wantMatches(t, filepath.Join(m.Boot, kernelPrefix+"*"), 2)
	wantMatches(t, filepath.Join(m.Boot, "loader/*"), 1)
	wantMatches(t, foreign, 1)

	// Switching to what runs undoes a rollback.
	testkit.Check(t, m.Rollback(t.Context()))
	m.stage(m.request(bootable("11")))
	m.reboot()
	m.wantVersions("11 - 11 9")
}

func TestUnbootableImagesChangeNothing(t *testing.T) {
	m := newMachine(t, 4<<20)
	m.install(bootable("1"))
	m.stage(m.request(bootable("2")))
	testkit.WantError(t, m.Rollback(t.Context()), "no earlier") // the record catches up
	asks := func(args string) []testkit.Entry {
		return bootable("3", testkit.File(kargsDir+"/a.toml", "kargs = ["+args+"]"))
	}
	before := []testkit.Description{testkit.Describe(t, m.Boot), testkit.Describe(t, m.Store.Path(stateDir))}
	for want, entries := range map[string][]testkit.Entry{
		"has no kernel":                  {testkit.File("sbin/init", "").Perm(0o755)},
		"is not an executable":           bootable("3", testkit.File("sbin/init", "")),
		"has no init":                    bootable("3", testkit.Symlink("sbin/init", "gone")),
		"has no loop":                    testkit.BootFiles(),
		"/var is not a directory":        bootable("3", testkit.Symlink("var", "/")),
		"the boot partition is too full": bootable("3", testkit.File(modules+"/vmlinuz", testkit.Noise(1, 3<<20))),
		"names a root filesystem":        asks("'composefs=?00'"),
		"cannot choose the device":       asks("'root=/dev/sdz'"),
		"cannot be a kernel argument":    asks(`"a\nlinux /other"`),
		"the kernel command line has":    asks("'" + strings.Repeat("a", maxCmdline) + "'"),
	} {
		_, err := m.Stage(t.Context(), m.request(entries))
		testkit.WantError(t, err, want)
		testkit.Describe(t, m.Boot).Want(t, want, before[0])
		testkit.Describe(t, m.Store.Path(stateDir)).Want(t, want, before[1])
	}
}

func TestTextFromAnImageStaysText(t *testing.T) {
	m := newMachine(t, 0)
	m.install(bootable("1", testkit.File("etc/os-release", "ID=../../x\nVERSION_ID=../1+2\nPRETTY_NAME=\"$(a)\rlinux /evil\x1b\"")))
	e := m.menu().entries[0]
	if e.Name != "bootc_.._.._x-.._1_2-1.conf" || strings.ContainsAny(e.Title, "$\r\x1b") || strings.Contains(e.Linux, "evil") {
		t.Errorf("the entry is %q: %+v", e.Name, e.Entry)
	}
}

func TestSeparateBootPartition(t *testing.T) {
	m := newMachine(t, 8<<20)
	m.install(bootable("1", testkit.File("etc/fstab", "# no newline")))
	if lines := strings.Split(m.read("/etc/fstab"), "\n"); len(lines) != 4 || !strings.HasPrefix(lines[1], "UUID=") || !strings.Contains(lines[1], " /sysroot/boot ext4 ") {
		t.Errorf("fstab is %q", lines)
	}
	if kernel := m.menu().entries[0].Linux; !strings.HasPrefix(kernel, "/"+kernelPrefix) {
		t.Errorf("the kernel is at %s", kernel)
	}
	unmounted, err := Open(m.Store, "")
	testkit.Check(t, err)
	_, err = unmounted.Pins()
	testkit.WantError(t, err, "mount the boot partition")
	testkit.WantError(t, unmounted.Install(t.Context(), m.target, m.request(bootable("2"))), "mount the boot partition")
	m.wantVersions("1 - 1 -")
}

func TestInspectRefuses(t *testing.T) {
	dir := testkit.LoopFS(t, "ext4", 8<<20).Dir
	testkit.Check(t, os.Mkdir(dir+"/efi", 0o755))
	_, err := Inspect(dir, dir+"/efi", nil)
	testkit.WantError(t, errors.Join(err, os.Remove(dir+"/efi")), "nothing is mounted on")
	for _, c := range []struct{ made, inspected, want string }{
		{"boot", "boot", "not the root of a filesystem"},
		{"blobs", "", `not empty: it has "blobs"`},
		{"state/os", "", "it holds a host"},
	} {
		testkit.Check(t, os.MkdirAll(filepath.Join(dir, c.made), 0o755))
		_, err := Inspect(filepath.Join(dir, c.inspected), "", nil)
		testkit.WantError(t, err, c.want)
	}
}

func TestTheImagesOwnInitramfsIsUsedIfItCan(t *testing.T) {
	archive := func(name string, padding int) []byte {
		var b bytes.Buffer
		w := cpio.NewWriter(&b)
		testkit.Check(t, errors.Join(w.Add(cpio.Header{Name: "first", Mode: cpio.Regular}, make([]byte, padding)),
			w.Add(cpio.Header{Name: name, Mode: cpio.Regular}, nil), w.Close()))
		return b.Bytes()
	}
	bootc := archive("usr/lib/bootc/initramfs-setup", 1<<20-240) // the name straddles two windows
	for name, c := range map[string]struct {
		initrd []byte
		want   bool
	}{
		"plain":           {bootc, true},
		"after microcode": {append(archive("kernel/x86/microcode", 100), testkit.Zstd(bootc)...), true},
		"composefs-rs":    {testkit.Gzip(archive("usr/bin/composefs-setup-root", 0)), true},
		"a stock one":     {testkit.Gzip(archive("init", 3<<20)), false},
		"damaged":         {testkit.Gzip(bootc)[:50], false},
	} {
		if got := composefsProgram(t.Context(), tree.Inline(c.initrd)) != ""; got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
	m := newMachine(t, 0)
	t.Setenv("SHEAF_INIT", "/nowhere")
	other := &machine{Host: &Host{}, t: t}
	var err error
	other.Store, err = store.Open(t.Context(), t.TempDir(), store.Options{Create: true, Verity: fsverity.SHA256})
	testkit.Check(t, err)
	defer other.Store.Close()
	_, err = other.prepare(t.Context(), other.request(bootable("1", testkit.File(modules+"/initramfs.img", bootc))), inheritance{})
	testkit.WantError(t, err, "SHA-512")
	m.install(bootable("1", testkit.File("usr/lib/modules/"+testkit.KernelVersion+"/initramfs.img", bootc)))
	if got, err := os.ReadFile(m.Store.Dir() + m.menu().entries[0].Initrd[0]); err != nil || !bytes.Equal(got, bootc) {
		t.Errorf("the entry does not have the image's initramfs: %v", err)
	}
}

// interrupt runs fn with every change from the nth on failing, as if the process
// had died there, for ever later n until fn gets through. It calls check after each.
func interrupt(fn func() error, check func()) {
	for n, done := int64(1), false; !done; n++ {
		var count atomic.Int64
		restore := disk.InjectFaults(func(disk.Op, string) error {
			if count.Add(1) >= n {
				return syscall.EIO
			}
			return nil
		})
		done = fn() == nil && count.Load() < n
		restore()
		check()
	}
}

func TestInterruptedAtEveryStep(t *testing.T) {
	m, ctx := newMachine(t, 0), t.Context()
	first, second := m.request(bootable("1")), m.request(withSystemd("2"))
	interrupt(func() error {
		if len(m.menu().entries) > 0 {
			return nil
		}
		_, err := Inspect(m.Store.Dir(), "", nil)
		testkit.Check(t, err)
		return m.Install(ctx, m.target, first)
	}, m.wantBootable)
	m.reboot()
	m.edit("/etc/conf", "edited")
	wantEither := func(states ...string) func() {
		return func() {
			got := m.versions()
			if !strings.Contains("|"+strings.Join(states, "|")+"|", "|"+got+"|") {
				t.Fatalf("the host is at %q, want one of %q", got, states)
			}
			m.wantBootable()
		}
	}
	interrupt(func() error { _, err := m.Stage(ctx, second); return err }, wantEither("1 - 1 -", "1 2 1 -"))
	interrupt(func() error { _, err := m.Finalize(ctx); return err }, wantEither("1 2 1 -", "1 2 2 1", "1 - 2 1"))
	m.reboot()
	m.wantVersions("2 - 2 1")
	m.wantFile("/etc/conf", "edited")
	interrupt(func() error { _, err := m.Confirm(ctx); return err }, wantEither("2 - 2 1"))
	interrupt(func() error { return m.Rollback(ctx) }, func() {
		wantEither("2 - 2 1", "2 - 1 2")()
		if s := m.status(); (s.Default.Version == "1") != (len(s.Held) == 1) {
			t.Fatalf("with %s the default, the holds are %v", s.Default.Version, s.Held)
		}
	})
	wantMatches(t, m.Boot+"/*", 3)
	wantMatches(t, m.Store.Path(installing), 0)
}

//go:build e2e

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/testkit"
)

// guestSheaf is where a test host has the programs, since stock images have none.
const guestSheaf = "/var/opt/sheaf/sheaf"

// testHost is a root filesystem in a file. It is mounted here until unmount.
type testHost struct {
	*testkit.Sheaf
	t    *testing.T
	disk string
	esp  string // the file of its boot partition, after makeESP
}

func newHost(t *testing.T, kind string, mkfsArgs ...string) *testHost {
	testkit.NeedRoot(t)
	testkit.Need(t, qemu, "mkfs."+kind)
	h := &testHost{Sheaf: testkit.NewSheaf(t, testkit.BuildPrograms(t)), t: t, disk: filepath.Join(t.TempDir(), "root")}
	testkit.Check(t, os.Mkdir(h.Store, 0o755))
	testkit.Run(t, "truncate", "--size=4G", h.disk)
	testkit.Run(t, "mkfs."+kind, slices.Concat([]string{"-q"}, mkfsArgs, []string{h.disk})...)
	h.mount()
	t.Cleanup(func() { _ = exec.Command("umount", "--recursive", h.Store).Run() })
	return h
}

func (h *testHost) mount()   { testkit.Run(h.t, "mount", "-o", "loop", h.disk, h.Store) }
func (h *testHost) unmount() { testkit.Run(h.t, "umount", "--recursive", h.Store) }

func (h *testHost) install(image string, flags ...string) {
	h.Run(append([]string{"host", "install", image, "--keep-blobs=false", "--karg=console=ttyS0", "--karg=quiet", "--karg=panic=-1", "--karg=mitigations=off",
		// Without host keys sshd would restart for ever, and so would a getty without login.
		"--karg=systemd.mask=ssh.service", "--karg=systemd.mask=getty@tty1.service",
		// An emulator on a busy machine finds its disks late.
		"--karg=systemd.default_device_timeout_sec=600", "--karg=" + autologin}, flags...)...)
	testkit.Run(h.t, "cp", "-r", h.Bin, h.inVar(filepath.Dir(guestSheaf)))
}

// inVar returns where a path below the host's /var is now.
func (h *testHost) inVar(path string) string { return filepath.Join(h.Store, "state/os/default", path) }

func (h *testHost) only(pattern string) string {
	matches, err := filepath.Glob(filepath.Join(h.Store, pattern))
	if err != nil || len(matches) != 1 {
		h.t.Fatalf("%s matches %v: %v", pattern, matches, err)
	}
	return matches[0]
}

// start boots the machine, which stops when it would reboot.
func (h *testHost) start(t *testing.T, args ...string) *testkit.Console {
	return testkit.StartConsole(t, h.qemu(args...))
}

// qemu has a processor without AVX, which an emulator runs slower than plain code.
func (h *testHost) qemu(args ...string) *exec.Cmd {
	return exec.Command(qemu, slices.Concat([]string{"-machine", "q35", "-cpu", "Nehalem", "-no-reboot"}, h.devices(), args)...)
}

// devices are a machine's memory, root disk and serial console. The console can be
// followed in a file beside the disk.
func (h *testHost) devices() []string {
	return []string{
		"-m", "2048", "-nic", "none", "-display", "none", "-vga", "none", "-monitor", "none",
		"-chardev", "stdio,id=console,logappend=on,logfile=" + h.disk + ".log", "-serial", "chardev:console",
		"-drive", "if=virtio,format=raw,cache=unsafe,file=" + h.disk,
	}
}

// bootLoader stands in for one: it takes the kernel, initramfs and options of
// the only entry out of the store's own boot directory.
func (h *testHost) bootLoader() (qemuArgs []string, options string) {
	f, err := os.Open(h.only("boot/loader/entries/*.conf"))
	testkit.Check(h.t, err)
	defer f.Close()
	entry, err := bls.Parse(f)
	testkit.Check(h.t, err)
	dir := h.t.TempDir()
	_, files, _ := strings.Cut(filepath.Dir(entry.Linux), "/boot/") // a subvolume's name may come first
	testkit.Run(h.t, "cp", "-rT", filepath.Join(h.Store, "boot", files), dir)
	return []string{"-kernel", dir + "/vmlinuz", "-initrd", dir + "/initrd", "-append"}, string(entry.Options)
}

// awaitShutdown waits until the guest has stopped, which must have unmounted its disks.
func awaitShutdown(t *testing.T, console *testkit.Console) {
	t.Helper()
	if output := lastWords(console); !strings.Contains(output, "reboot: Restarting") || failedUnmount.MatchString(output) {
		t.Errorf("the shutdown went wrong:\n%s", output)
	}
}

var failedUnmount = regexp.MustCompile(`Failed (unmounting|to unmount)`)

// lastWords waits until QEMU has ended, and returns the output that nothing has read.
func lastWords(console *testkit.Console) string {
	console.Wait()
	return console.Expect(`(?s).*`)[0]
}

// unitOutput is what sheaf's units write to the console, whenever they happen to run.
var unitOutput = regexp.MustCompile(`\[ *[\d.]+\] sheaf\[\d+\]: .*\n?`)

func wantOutput(t *testing.T, console *testkit.Console, command, want string) {
	t.Helper()
	if got := strings.TrimSpace(unitOutput.ReplaceAllString(console.Run(command), "")); got != want {
		t.Fatalf("%s printed %q, want %q", command, got, want)
	}
}

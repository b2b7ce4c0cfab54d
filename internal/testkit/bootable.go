package testkit

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"testing"
)

// kernelVariable names a directory into which Debian's package of a cloud
// kernel has been unpacked with `dpkg-deb -x`.
const kernelVariable = "SHEAF_TEST_KERNEL"

// RealKernel returns a kernel that boots under QEMU, with its modules in
// ../lib/modules or ../usr/lib/modules. The test is skipped without one.
func RealKernel(t testing.TB) string {
	t.Helper()
	if runtime.GOARCH != "amd64" {
		t.Skip("the boot tests are for amd64")
	}
	Need(t, "qemu-system-x86_64")
	dir := os.Getenv(kernelVariable)
	kernels, _ := filepath.Glob(filepath.Join(dir, "boot", "vmlinuz-*"))
	if dir == "" || len(kernels) == 0 {
		Missing(t, "$"+kernelVariable+" does not name an unpacked linux-image package")
	}
	return kernels[0]
}

// smallModules are the few among a package's thousand that a VM may load.
var smallModules = regexp.MustCompile(`/(virtio\w*|erofs|overlay|libcrc32c|\w*failover|rng-core|button|evdev)\.ko|/modules\.builtin$`)

// KernelFiles are a real kernel and its modules, as entries of an image.
func KernelFiles(t testing.TB) []Entry {
	t.Helper()
	kernel := RealKernel(t)
	root := filepath.Dir(filepath.Dir(kernel))
	entries := []Entry{hostFile(t, kernel, "boot/"+filepath.Base(kernel))}
	Check(t, fs.WalkDir(os.DirFS(root), ".", func(path string, _ fs.DirEntry, err error) error {
		if smallModules.MatchString(path) {
			entries = append(entries, hostFile(t, filepath.Join(root, path), path))
		}
		return err
	}))
	return entries
}

// BusyboxPrompt is what the shell of BusyboxFiles shows when it is ready.
const BusyboxPrompt = "busybox is ready"

// BusyboxFiles are a system of this machine's static busybox, with a root shell
// on the serial port. It shuts down when the power button is pressed.
func BusyboxFiles(t testing.TB) []Entry {
	t.Helper()
	return append(Busybox(t), Symlink("sbin/init", "/bin/busybox"), Dir("var/run"),
		File("etc/inittab", "::sysinit:/bin/busybox --install -s /bin\n::respawn:/bin/acpid -f -l /dev/null\n"+
			"ttyS0::respawn:-/bin/sh\n::shutdown:/bin/mount -o remount,ro /\n"),
		File("etc/profile", "dmesg -n 1; stty cols 500; echo "+BusyboxPrompt+"\n"),
		File("etc/acpi/PWRF/00000080", "#!/bin/sh\npoweroff\n").Perm(0o755))
}

// ProgramFiles are a program of this machine, at path, and its libraries.
func ProgramFiles(t testing.TB, program, path string) []Entry {
	t.Helper()
	Need(t, program)
	file, _ := exec.LookPath(program)
	entries := []Entry{hostFile(t, file, path)}
	libraries, _ := exec.Command("ldd", file).Output() // a static program has none
	for _, library := range regexp.MustCompile(`/(\S+) \(0x`).FindAllStringSubmatch(string(libraries), -1) {
		entries = append(entries, hostFile(t, "/"+library[1], library[1]))
	}
	return entries
}

func hostFile(t testing.TB, file, name string) Entry {
	t.Helper()
	body, err := os.ReadFile(file)
	Check(t, err)
	return File(name, body).Perm(0o755)
}

// LoadImage puts an image of these layers into the store.
func (s *Sheaf) LoadImage(name string, layers ...[]Entry) {
	s.t.Helper()
	img := Image{Compress: Zstd, LayerType: "application/vnd.oci.image.layer.v1.tar+zstd"}
	for _, entries := range layers {
		img.Layers = append(img.Layers, Tar(entries...))
	}
	s.Run("load", "-i", img.Build().WriteArchive(s.t, filepath.Join(s.t.TempDir(), "image")), "-t", name)
}

package drive

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view/composefs/cfsmount"
)

// LoaderName says which boot loader a disk has, and where it came from.
type LoaderName string

// The boot loaders, the preferred first.
const (
	Bootupd            LoaderName = "the image's bootupd"
	ImageSystemdBoot   LoaderName = "the image's systemd-boot"
	MachineSystemdBoot LoaderName = "this machine's systemd-boot"
)

const (
	systemdBootDir = "/usr/lib/systemd/boot/efi/"
	bootupdUpdates = "/usr/lib/bootupd/updates"
	maxLoader      = 16 << 20
)

// Loader is a boot loader that can be installed.
type Loader struct {
	Name      LoaderName
	bootupctl string // in the image
	program   []byte // of systemd-boot
}

// ChooseLoader finds a boot loader for an image's files. bootupd's GRUB starts
// no unified kernel image from an entry, so a sealed image needs systemd-boot.
func (d *Drive) ChooseLoader(files *tree.Tree, sealed bool) (Loader, error) {
	if _, _, err := files.Resolve(bootupdUpdates); err == nil && !sealed && d.architecture == runtime.GOARCH {
		for _, program := range []string{"/usr/bin/bootupctl", "/usr/sbin/bootupctl"} {
			if _, _, err := files.Resolve(program); err == nil {
				return Loader{Name: Bootupd, bootupctl: program}, nil
			}
		}
	}
	plain := systemdBootDir + d.systemdBootName()
	names := []string{plain + ".signed", plain}
	for _, name := range names {
		if _, _, err := files.Resolve(name); err == nil {
			program, err := files.ReadFile(name, maxLoader)
			return Loader{Name: ImageSystemdBoot, program: program}, err
		}
	}
	for _, name := range names {
		if disk.Exists(name) {
			program, err := os.ReadFile(name)
			return Loader{Name: MachineSystemdBoot, program: program}, err
		}
	}
	return Loader{}, fmt.Errorf("there is no boot loader: the image has no bootupd that can be used, and neither it nor this machine has %s", plain)
}

func (d *Drive) systemdBootName() string {
	return "systemd-boot" + architectures[d.architecture].efi + ".efi"
}

// ReadsESP reports whether kernels and entries go on the EFI system partition.
// GRUB reads them from the root filesystem.
func (l Loader) ReadsESP() bool { return l.Name != Bootupd }

// InstallLoader installs l, once the host is there. root is what that boots. The
// firmware's own list is left alone, since the disk may be for another machine.
func (d *Drive) InstallLoader(ctx context.Context, l Loader, root cfsmount.Image) error {
	if l.Name == Bootupd {
		keep := len(d.mounts)
		return errors.Join(d.runBootupd(ctx, l.bootupctl, root), d.unmount(keep))
	}
	// Firmware looks at the first name, and `bootctl update` at both.
	for name, content := range map[string][]byte{
		"EFI/BOOT/BOOT" + strings.ToUpper(architectures[d.architecture].efi) + ".EFI": l.program,
		"EFI/systemd/" + d.systemdBootName():                                          l.program,
		"loader/entries.srel":                                                         []byte("type1\n"),
	} {
		path := filepath.Join(d.ESP, name)
		if err := disk.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := disk.WriteFile(path, content, 0o644); err != nil {
			return err
		}
	}
	return nil
}

// runBootupd runs the image's own program inside the image, as bootc does. It
// finds and mounts the EFI system partition by itself.
func (d *Drive) runBootupd(ctx context.Context, bootupctl string, root cfsmount.Image) error {
	dir := filepath.Join(d.work, "image")
	if err := errors.Join(disk.Mkdir(dir, 0o700), disk.MkdirAll(d.Root+"/boot/efi", 0o700)); err != nil {
		return err
	}
	if err := root.Mount(dir); err != nil {
		return err
	}
	d.mounts = append(d.mounts, dir)
	for _, m := range []struct{ source, dir, kind string }{
		{"/dev", "dev", ""}, {"proc", "proc", "proc"}, {"sysfs", "sys", "sysfs"}, {"tmpfs", "run", "tmpfs"},
		{"/run/udev", "run/udev", ""}, {d.Root + "/boot", "boot", ""}, {d.Root, "sysroot", ""},
	} {
		var flags uintptr
		if m.kind == "" {
			flags = unix.MS_BIND
		}
		if m.kind != "" || disk.Exists(m.source) {
			if err := d.mount(m.source, filepath.Join(dir, m.dir), m.kind, flags, ""); err != nil {
				return err
			}
		}
	}
	// It asks udev for the partitions' types, and udev has been waiting for the lock.
	if err := unix.Flock(int(d.device.Fd()), unix.LOCK_SH); err != nil {
		return err
	}
	if disk.Exists("/run/udev/control") {
		_ = exec.CommandContext(ctx, "udevadm", "trigger", "--settle", d.espDevice, d.rootDevice).Run() // else it reads them itself
	}
	inImage := func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(ctx, bootupctl, append([]string{"backend", "install"}, args...)...)
		cmd.Dir, cmd.Env = "/", []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "TMPDIR=/run"}
		cmd.SysProcAttr = &syscall.SysProcAttr{Chroot: dir, Unshareflags: syscall.CLONE_NEWNS}
		return cmd
	}
	if help, _ := inImage("--help").Output(); strings.Contains(string(help), "--filesystem") {
		return run(ctx, inImage("--write-uuid", "--filesystem", "/sysroot", "/"))
	}
	return run(ctx, inImage("--write-uuid", "--device", d.device.Name(), "/"))
}

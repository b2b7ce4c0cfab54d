//go:build e2e

package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

const passphrase = "open sesame"

// withLoop calls fn with a loop device on a file, from an offset.
func withLoop(t *testing.T, file, offset string, fn func(device string)) {
	device := strings.TrimSpace(testkit.Run(t, "losetup", "--find", "--show", "--offset", offset, file))
	// A mount namespace that was made meanwhile may hold the device, and still write to it.
	defer testkit.Run(t, "timeout", "600", "sh", "-c", `losetup --detach "$0"; while losetup --associated "$1" | grep -q .; do sleep 1; done`, device, file)
	fn(device)
}

// The root is a logical volume inside LUKS. This machine's kernel need not have a
// device mapper: the volume is filled at its offset, and encrypted afterwards.
func TestHostOnLUKSAndLVM(t *testing.T) {
	testkit.Need(t, qemu, "losetup", "mkfs.ext4")
	sheaf := testkit.NewSheaf(t, testkit.BuildPrograms(t))
	files := programFiles(t, sheaf.Bin)
	for _, name := range []string{"module-setup.sh", "sheaf-setup-root.service"} {
		files = append(files, fileOf(t, "../../packaging/dracut/51sheaf/"+name, "usr/lib/dracut/modules.d/51sheaf/"+name))
	}
	w, modules := newWorkshop(t, "bootc13", files...), "usr/lib/modules/"+kernelOf(t, "bootc13")
	w.run("dracut --quiet --force --no-hostonly --compress 'zstd -1' --modules 'sheaf crypt systemd-cryptsetup lvm base rootfs-block dracut-systemd kernel-modules' " +
		"--drivers 'virtio_pci virtio_blk' --filesystems ext4 /" + modules + "/initramfs.img " + kernelOf(t, "bootc13"))
	// With libbpf, systemd loads programs that an emulator takes minutes to verify.
	small := filesOf(t, "bootc13", func(path string) bool {
		return !unneeded.MatchString(path) && !strings.Contains(path, "/libbpf.") && path != modules+"/initramfs.img"
	})
	base := testkit.Tar(slices.Concat(small, programFiles(t, sheaf.Bin), w.take(modules+"/initramfs.img"))...)

	h := &testHost{Sheaf: sheaf, t: t, disk: w.root + "/disk"}
	testkit.Run(t, "truncate", "--size=600M", h.disk)
	withLoop(t, h.disk, "0", func(device string) {
		testkit.Run(t, "cp", "-a", device, w.root+"/dev/disk0")
		testkit.Run(t, "mount", "-t", "sysfs", "-o", "ro", "sysfs", w.root+"/sys")
		only := " --devices /dev/disk0 --driverloaded n "
		w.run("vgcreate" + only + "system /dev/disk0; lvcreate" + only + "-an -Zn -L 512M -n root system")
	})
	boot, dir := t.TempDir(), t.TempDir()
	const luksUUID = "5eaf0000-0000-4000-8000-000000000001"
	var esp []string
	withLoop(t, h.disk, "1048576", func(device string) {
		testkit.Run(t, "mkfs.ext4", "-q", "-b", "4096", device, "512M")
		testkit.Check(t, os.Mkdir(h.Store, 0o755))
		testkit.Run(t, "mount", device, h.Store)
		defer h.unmount()
		old := writeRelease(t, dir+"/1", "amd64", base, "1")
		h.Run(slices.Concat([]string{"host", "install", "--boot", boot, old, "--karg=rd.luks.uuid=" + luksUUID, "--karg=rd.lvm.lv=system/root", "--karg=rd.timeout=900",
			"--karg=init_on_alloc=0", "--karg=cryptomgr.notests"}, quietArgs)...)
		h.Run("delta", "create", old, writeRelease(t, dir+"/2", "amd64", base, "2"), dir+"/delta")
		testkit.Run(t, "cp", dir+"/delta", h.inVar("/var/update.delta"))
		testkit.Image{Arch: "amd64", Layers: [][]byte{testkit.Tar(append(testkit.BootFiles(),
			testkit.File("usr/lib/modules/"+testkit.KernelVersion+"/loop.ko", testkit.FakeModule("name=loop")))...)}}.Build().WriteArchive(t, h.inVar("/var/plain.tar"))
		h.Run("fsck")
		esp = h.makeESP(boot, systemdBoot, "BOOTX64.EFI")
	})
	w.run("printf '" + passphrase + "' | cryptsetup reencrypt --encrypt --batch-mode --key-file - --disable-locks --reduce-device-size 32M " +
		"--pbkdf pbkdf2 --pbkdf-force-iterations 1000 --uuid " + luksUUID + " /disk")

	var console *testkit.Console
	unlock := func() {
		console = h.start(t, slices.Concat(flash(t, firmware, variables), esp)...)
		console.Expect("enter passphrase")
		console.Send(passphrase)
		awaitLogin(t, console)
		wantOutput(t, console, "findmnt -no FSTYPE /; lsblk -slno TYPE $(findmnt -no SOURCE /sysroot)", "overlay\nlvm\ncrypt\ndisk")
	}
	unlock()
	wantOutput(t, console, "cksum </usr/bin/sheaf", strings.TrimSpace(testkit.Run(t, "sh", "-c", "cksum <$0", sheaf.Bin+"/sheaf")))
	if output, ok := console.Try("sheaf host switch /var/plain.tar"); ok || !strings.Contains(output, "dracut module") {
		t.Errorf("an image that could not unlock the root was not refused: %s", output)
	}
	console.Run("echo kept >/etc/local && sheaf -q delta import /var/update.delta -t os:next")
	console.Run("mkdir -p /var/log/journal && journalctl --flush") // which the shutdown must close
	console.Send("sheaf host switch os:next --apply")
	awaitShutdown(t, console)
	unlock()
	t.Log(console.Run("sheaf host status"))
	wantOutput(t, console, "cat /etc/release /etc/local", "2kept")
	awaitConfirmation(t, console)
	console.Run("sheaf -q fsck")
}

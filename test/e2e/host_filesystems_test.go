//go:build e2e

package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

// A host on a btrfs subvolume lends its kernel to what this machine's may lack:
// fs-verity, with reflinks too, and FAT.
func TestHostWithVerityAndFAT(t *testing.T) {
	testkit.Need(t, "btrfs", "mkfs.ext4", "mkfs.vfat")
	h := newHost(t, "btrfs")
	testkit.Run(t, "btrfs", "subvolume", "create", h.Store+"/root")
	h.unmount()
	testkit.Run(t, "mount", "-o", "loop,subvol=root", h.disk, h.Store)
	h.install(corpus(t, "host-13"))
	for _, version := range []string{"1", "2"} {
		testkit.Image{Arch: "amd64", Layers: [][]byte{testkit.Tar(
			testkit.File("usr/lib/modules/6.9/vmlinuz", testkit.Noise(1, 9000)), testkit.File("sbin/init", "#!").Perm(0o755),
			testkit.File("etc/os-release", "VERSION_ID="+version), testkit.File("file", strings.Repeat("sealed\n", 20)),
		)}}.Build().WriteArchive(t, h.inVar("/var/opt/"+version+".tar"))
	}
	qemuArgs, options := h.bootLoader()
	h.unmount()
	root, esp := filepath.Join(t.TempDir(), "root"), filepath.Join(t.TempDir(), "esp")
	testkit.Run(t, "mkfs.ext4", "-q", "-b", "4096", "-O", "verity", root, "200M")
	testkit.Run(t, "mkfs.vfat", "-C", esp, "65536")
	console := h.start(t, append(qemuArgs, options+" init=/bin/sh",
		"-drive", "if=virtio,format=raw,file="+root, "-drive", "if=virtio,format=raw,file="+esp)...)
	console.Expect(`# `)
	console.Run("dmesg -n 1; stty cols 4000")

	const sheaf = guestSheaf + " -q --store /var/small "
	console.Run(sheaf + "load -i /var/opt/1.tar -t small && " + sheaf + `mount small /mnt --json | grep '"verity": true'`)
	wantOutput(t, console, "head -1 /mnt/file; findmnt -no OPTIONS /mnt | grep -o verity=require", "sealed\nverity=require")
	console.Run(sheaf + "umount /mnt && " + sheaf + "unify --views disk | grep '^disk .*shared' && " + sheaf + "mount small /mnt")
	console.Run("object=$(find /var/small/composefs/objects -size 140c) && rm $object && yes forged | head -20 >$object")
	if output, ok := console.Try("cat /mnt/file"); ok {
		t.Errorf("a forged object was read: %q", output)
	}
	console.Run(sheaf + "fsck --repair && echo 2 >/proc/sys/vm/drop_caches")
	wantOutput(t, console, "head -1 /mnt/file && "+sheaf+"umount /mnt", "sealed")

	const host = guestSheaf + " -q --store /mnt host "
	console.Run("modprobe -a vfat nls_cp437 nls_ascii && mount /dev/vdb /mnt && mkdir /mnt/boot && mount /dev/vdc /mnt/boot")
	console.Run(host + "install /var/opt/1.tar && " + host + "switch /var/opt/2.tar && " + host + "finalize | grep '^default .* 2 .*enforced'")
	console.Run(host + "rollback | grep '^default .* 1 ' && grep '^UUID=....-.... /sysroot/boot vfat' /mnt/state/deploy/*/etc/fstab")
}

//go:build e2e

package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

// The tests that boot many times leave out of Debian what a boot does not need,
// since every file costs an emulator time.
var (
	unneeded = regexp.MustCompile(`^(usr/(share|include|libexec|lib/(python|git|apt|dpkg|openssh|udev/hwdb|systemd/catalog|linux-image))|` +
		`usr/lib/[^/]+/(perl|gconv|python|bind)|usr/s?bin/(git|perl|python|ssh|nginx|vim|curl|apt|dpkg)|boot/(initrd|System)|` +
		`var/(lib|cache|log)/.|dev/.|etc/(ssl|systemd/system/.|init\.d|rc.\.d)|` +
		`usr/lib/udev/rules\.d/([^569]|6[^0]|60-[^bp]|9[^9])|` +
		`usr/lib/systemd/system/(timers|multi-user|sysinit)\.target\.wants/(apt|dpkg|dbus|ldconfig|systemd-(logind|hwdb|journal-cat|pcr|tpm|binfmt|firstboot)|.*\.(auto)?mount))`)
	neededModule = regexp.MustCompile(`/(erofs|overlay|loop|ext4|vfat|nls_cp437|nls_ascii|efivarfs|virtio_(pci|blk)|sha512_generic|crc32c_generic)\.ko[^:]*:`)
)

// filesOf returns the files of a corpus image that keep accepts, as entries.
// Of its kernel modules it takes only those that these machines load.
func filesOf(t *testing.T, name string, keep func(path string) bool) (entries []testkit.Entry) {
	root, moduleDir := rootfs(t, name), "usr/lib/modules/"+kernelOf(t, name)+"/"
	dependencies, err := os.ReadFile(filepath.Join(root, moduleDir, "modules.dep"))
	testkit.Check(t, err)
	var modules []string
	for line := range strings.Lines(string(dependencies)) {
		if neededModule.MatchString(line) {
			modules = append(modules, strings.Fields(strings.Replace(line, ":", "", 1))...)
		}
	}
	testkit.Check(t, fs.WalkDir(os.DirFS(root), ".", func(path string, file fs.DirEntry, err error) error {
		module, inModules := strings.CutPrefix(path, moduleDir+"kernel/")
		if err != nil || path == "." || !keep(path) || inModules && !slices.Contains(modules, "kernel/"+module) {
			return err
		}
		info, err := file.Info()
		if err != nil {
			return err
		}
		var content []byte
		entry := testkit.Dir(path)
		if file.Type() == fs.ModeSymlink {
			entry = testkit.Symlink(path, "")
			entry.Linkname, err = os.Readlink(filepath.Join(root, path))
		} else if !file.IsDir() {
			content, err = os.ReadFile(filepath.Join(root, path))
			entry = testkit.File(path, content)
		}
		entries = append(entries, entry.Perm(int64(info.Mode().Perm())))
		return err
	}))
	return entries
}

// smallDebian is a layer of a corpus image's kernel, systemd and shell.
func smallDebian(t *testing.T, name string, more ...testkit.Entry) []byte {
	return testkit.Tar(append(filesOf(t, name, func(path string) bool { return !unneeded.MatchString(path) }), more...)...)
}

// busyboxReady is what tinyDebian prints before it starts a shell.
const busyboxReady = "the shell is ready"

// tinyDebian is Debian 13's kernel, busybox, and the programs in bin.
func tinyDebian(t *testing.T, bin string) []testkit.Entry {
	kernel := filesOf(t, "host-13", func(path string) bool {
		return strings.HasPrefix(path, "usr/lib/modules/") || strings.HasPrefix(path, "boot/vmlinuz")
	})
	return slices.Concat(kernel, testkit.Busybox(t), programFiles(t, bin), []testkit.Entry{
		testkit.Symlink("lib", "usr/lib"), testkit.Dir("tmp"),
		testkit.File("sbin/init", "#!/bin/sh\nexport PATH=/usr/bin:/bin\ndmesg -n 1; stty cols 4000\n"+
			"[ ! -e /sbin/fsck.vfat ] || /sbin/fsck.vfat -a $(findfs UUID=5EAF-0001)\n"+ // as systemd would
			"modprobe -a vfat nls_cp437 nls_ascii && mount -a && echo "+busyboxReady+"\nexec sh\n").Perm(0o755),
	})
}

// programFiles are sheaf and sheaf-init where a package puts them.
func programFiles(t *testing.T, bin string) (entries []testkit.Entry) {
	for name, path := range map[string]string{"sheaf": "usr/bin/sheaf", "sheaf-init": "usr/libexec/sheaf/sheaf-init"} {
		program, err := os.ReadFile(filepath.Join(bin, name))
		testkit.Check(t, err)
		entries = append(entries, testkit.File(path, program).Perm(0o755))
	}
	return entries
}

// writeRelease writes an OCI layout of a base layer and one with a version and more.
func writeRelease(t *testing.T, dir, arch string, base []byte, version string, more ...testkit.Entry) string {
	top := testkit.Tar(append(more, testkit.File("usr/lib/os-release", "ID=debian\nVERSION_ID="+version+"\n"), testkit.File("etc/release", version))...)
	testkit.Check(t, os.MkdirAll(dir, 0o755))
	return testkit.Image{
		Arch: arch, Layers: [][]byte{base, top},
		Compress: func(tar []byte) []byte { return tar }, LayerType: "application/vnd.oci.image.layer.v1.tar",
	}.Build().WriteLayout(t, dir)
}

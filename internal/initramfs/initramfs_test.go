package initramfs

import (
	"bytes"
	"debug/elf"
	"errors"
	"io"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/ulikunitz/xz"

	"github.com/sheaf/sheaf/internal/format/cpio"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
)

type entries = []testkit.Entry

func treeOf(t testing.TB, files ...testkit.Entry) *tree.Tree {
	scanner := tarscan.NewScanner(bytes.NewReader(testkit.Tar(files...)), io.Discard)
	layer, err := tree.ReadLayer(scanner, func(tarscan.Header) (tree.Body, error) {
		body, err := io.ReadAll(scanner)
		return tree.Inline(body), err
	})
	testkit.Check(t, err)
	merged, err := tree.Merge([]tree.Layer{{Entries: layer}})
	testkit.Check(t, err)
	return merged
}

// kernelWith is a kernel whose directory holds these files too.
func kernelWith(t testing.TB, files map[string][]byte) *Kernel {
	all := entries{testkit.File("usr/lib/modules/6.1/vmlinuz", "kernel")}
	for name, body := range files {
		all = append(all, testkit.File("usr/lib/modules/6.1/"+name, body))
	}
	kernel, err := FindKernel(treeOf(t, all...))
	testkit.Check(t, err)
	return kernel
}

// pack returns an initramfs, and its modules' names and bodies in order.
func pack(t *testing.T, kernel *Kernel, modules ...string) (archive []byte, names []string, bodies [][]byte) {
	var out bytes.Buffer
	testkit.Check(t, Write(t.Context(), &out, &Init{[]byte("program")}, kernel, modules))
	members, _, err := cpio.Read(out.Bytes())
	testkit.Check(t, err)
	for _, m := range members {
		if path.Ext(m.Name) == ".ko" {
			names, bodies = append(names, path.Base(m.Name)), append(bodies, out.Bytes()[m.Offset:][:m.Size])
		}
	}
	return out.Bytes(), names, bodies
}

func TestModulesComeUncompressedAfterWhatTheyNeed(t *testing.T) {
	erofs := append(testkit.FakeModule("depends=lib-crc,lz4"), "~Module signature appended~\n"...)
	var packed bytes.Buffer
	w, _ := xz.NewWriter(&packed)
	_, err := w.Write(erofs)
	testkit.Check(t, errors.Join(err, w.Close()))
	update := testkit.FakeModule("depends=erofs", "version=2") // a cycle, too
	files := map[string][]byte{
		"kernel/fs/erofs.ko.xz":       packed.Bytes(),
		"kernel/lib/lib-crc.ko.zst":   testkit.Zstd(testkit.FakeModule("depends=", "softdep=pre: crc32c post: unused")),
		"kernel/crc32c-intel.ko.gz":   testkit.Gzip(testkit.FakeModule()),
		"kernel/crc32c_generic.ko.xz": testkit.FakeModule(),
		"kernel/lz4.ko":               testkit.FakeModule(),
		"updates/lz4.ko":              update,
		"kernel/unused.ko":            testkit.FakeModule(),
		"modules.alias":               []byte("\ufeffalias crc32c crc32c_intel\r\nalias crc32 unused"),
	}
	archive, names, bodies := pack(t, kernelWith(t, files), "builtin", "erofs", "lz4")
	want := []string{"000-crc32c_generic.ko", "001-crc32c_intel.ko", "002-lib_crc.ko", "003-lz4.ko", "004-erofs.ko"}
	if !slices.Equal(names, want) {
		t.Fatalf("packed %q, want %q", names, want)
	}
	if !bytes.Equal(bodies[4], erofs) || !bytes.Equal(bodies[3], update) {
		t.Error("a module is not the one in the image")
	}
	if again, _, _ := pack(t, kernelWith(t, files), "builtin", "erofs", "lz4"); !bytes.Equal(archive, again) {
		t.Error("equal input gave other bytes")
	}
}

func TestDamagedModuleIsNamed(t *testing.T) {
	whole := testkit.Gzip(testkit.FakeModule())
	for _, body := range [][]byte{[]byte("text"), whole[:len(whole)-9], testkit.FakeProgram()} {
		err := Write(t.Context(), io.Discard, &Init{}, kernelWith(t, map[string][]byte{"erofs.ko": body}), []string{"erofs"})
		testkit.WantError(t, err, `"erofs.ko"`)
	}
}

func TestModulesMayNotExpandWithoutBound(t *testing.T) {
	kernel := kernelWith(t, map[string][]byte{"big.ko.gz": testkit.Gzip(make([]byte, 2000))})
	r := resolver{index: kernel.modules, seen: map[string]bool{}, room: 1000}
	testkit.WantError(t, r.add(t.Context(), []string{"big"}), "limit")
}

func TestKernelThatCannotMountTheRootIsRefused(t *testing.T) {
	kernel := kernelWith(t, map[string][]byte{
		"modules.builtin": []byte("kernel/fs/ext4/ext4.ko\r\nkernel/virtio-blk.ko"), "overlay.ko": testkit.FakeModule(),
	})
	testkit.WantError(t, WriteForVM(t.Context(), io.Discard, &Init{}, kernel), "kernel 6.1 has no erofs,")
}

func TestFindKernel(t *testing.T) {
	file := testkit.File[string]
	for name, c := range map[string]struct {
		files                 entries
		version, body, initrd string
		modules               bool
	}{
		"bootc, newest first": {entries{
			file("usr/lib/modules/6.9.1/vmlinuz", "old"), file("usr/lib/modules/6.10.0/vmlinuz", "new"),
			file("usr/lib/modules/6.10.0/initramfs.img", "rd"), file("usr/lib/modules/7.0/vmlinuz", ""), file("boot/vmlinuz-8", "no"),
		}, "6.10.0", "new", "rd", true},
		"debian": {entries{
			file("boot/vmlinuz-6.1.0-9", "old"), file("boot/vmlinuz-6.1.0-50", "new"), file("boot/vmlinuz-6.1.0-50.sig", "no"),
			file("boot/initrd.img-6.1.0-50", "rd"), testkit.Symlink("lib", "usr/lib"), testkit.Dir("usr/lib/modules/6.1.0-50"),
		}, "6.1.0-50", "new", "rd", true},
		"alpine": {entries{
			testkit.File("boot/vmlinuz-virt", testkit.FakeKernel("6.6.1-0-virt")), testkit.Dir("lib/modules/6.6.1-0-virt"),
		}, "6.6.1-0-virt", string(testkit.FakeKernel("6.6.1-0-virt")), "", true},
		"alpine on arm":       {entries{file("boot/vmlinuz-virt", "k"), testkit.Dir("lib/modules/6.6.1-0-virt")}, "virt", "k", "", true},
		"another's modules":   {entries{file("boot/vmlinuz-6.2", "k"), testkit.Dir("lib/modules/6.1")}, "6.2", "k", "", false},
		"version is not text": {entries{file("boot/vmlinuz-6\noptions x", "k")}, "", "k", "", false},
		"link stays inside":   {entries{testkit.Symlink("boot/vmlinuz", "../../../etc/passwd"), file("etc/passwd", "k")}, "", "k", "", false},
	} {
		kernel, err := FindKernel(treeOf(t, c.files...))
		testkit.Check(t, err)
		body, _ := kernel.Body.(tree.Inline)
		initrd, _ := kernel.Initrd.(tree.Inline)
		if kernel.Version != c.version || string(body) != c.body || string(initrd) != c.initrd || kernel.HasModules() != c.modules {
			t.Errorf("%s: got version %q, kernel %.9q, initrd %q, modules %v", name, kernel.Version, body, initrd, kernel.HasModules())
		}
	}
	if _, err := FindKernel(treeOf(t, testkit.Symlink("boot/vmlinuz", "gone"), file("boot/config-6", "x"))); !errors.Is(err, ErrNoKernel) {
		t.Errorf("an image without a kernel gave %v", err)
	}
}

func writeFile(t *testing.T, path string, body []byte) string {
	testkit.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	testkit.Check(t, os.WriteFile(path, body, 0o644))
	return path
}

func TestForeignKernelFindsItsModules(t *testing.T) {
	dir := t.TempDir()
	file := writeFile(t, dir+"/boot/kernel", testkit.FakeKernel("6.1"))
	writeFile(t, dir+"/lib/modules/6.1/modules.builtin", nil)
	writeFile(t, dir+"/lib/modules/6.1/kernel/outside.ko", testkit.FakeModule())
	for version, want := range map[string]string{"6.1": "000-inside.ko", "5.0": "000-outside.ko"} {
		kernel, err := OpenKernel(file, treeOf(t, testkit.File("lib/modules/"+version+"/inside.ko", testkit.FakeModule())))
		testkit.Check(t, err)
		if _, names, _ := pack(t, kernel, "inside", "outside"); !slices.Equal(names, []string{want}) {
			t.Errorf("with modules %s in the image: packed %q", version, names)
		}
	}
	_, err := OpenKernel(dir, treeOf(t))
	testkit.WantError(t, err, "not a regular file")
}

func TestFindInit(t *testing.T) {
	prefix := t.TempDir()
	bin := prefix + "/bin"
	_, err := findInitNear(bin, runtime.GOARCH)
	testkit.WantError(t, err, bin, "go build ./cmd/sheaf-init", "$SHEAF_INIT")

	writeFile(t, prefix+"/libexec/sheaf/sheaf-init", testkit.FakeProgram(elf.PT_LOAD))
	_, err = findInitNear(bin, runtime.GOARCH)
	testkit.Check(t, err)
	_, err = findInitNear(bin, "riscv64")
	testkit.WantError(t, err, `the image is for "riscv64"`, "GOARCH=riscv64")
	_, err = findInitNear(bin, "x; reboot")
	if err == nil || strings.Contains(err.Error(), "GOARCH=x") {
		t.Errorf("an image's text became advice: %v", err)
	}

	writeFile(t, bin+"/sheaf-init", testkit.FakeProgram(elf.PT_INTERP))
	_, err = findInitNear(bin, runtime.GOARCH)
	testkit.WantError(t, err, bin, "not static", "CGO_ENABLED=0")

	t.Setenv(InitVariable, writeFile(t, prefix+"/script", []byte("#!/bin/sh\n")))
	_, err = FindInit(runtime.GOARCH)
	testkit.WantError(t, err, "not a Linux program")
}

func TestCheckInit(t *testing.T) {
	image := treeOf(t, testkit.Symlink("sbin/init", "/lib/real"), testkit.File("lib/real", "x").Perm(0o755), testkit.File("data", "x"))
	testkit.Check(t, CheckInit(image, ""))
	testkit.WantError(t, CheckInit(image, "init=/bin/sh"), `no init at "/bin/sh"`)
	testkit.WantError(t, CheckInit(image, "init=/data"), "not an executable")
	testkit.WantError(t, CheckInit(treeOf(t), ""), `no init at "/sbin/init"`)
}

func FuzzKernelAndModule(f *testing.F) {
	f.Add(testkit.FakeKernel("6.1"), testkit.FakeModule("depends=a", "softdep=pre: b"), "alias b a\n")
	f.Fuzz(func(t *testing.T, kernel, module []byte, list string) {
		if version := versionOf(tree.Inline(kernel), "vmlinuz"); strings.ContainsAny(version, "/ \n\x00") {
			t.Fatalf("version %q", version)
		}
		index := newModuleIndex()
		index.add("a.ko", tree.Inline(module))
		index.add(aliasList, tree.Inline(list))
		r := resolver{index: index, seen: map[string]bool{}, room: 1 << 20}
		if err := r.add(t.Context(), []string{"a"}); err == nil && len(r.order) != 1 {
			t.Fatalf("one module resolved to %d", len(r.order))
		}
	})
}

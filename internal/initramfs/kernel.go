package initramfs

import (
	"bytes"
	"encoding/binary"
	"errors"
	"regexp"
	"strings"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/tree"
)

// ErrNoKernel says that an image cannot boot by itself.
var ErrNoKernel = errors.New("the image has no kernel in /usr/lib/modules/VERSION/vmlinuz or /boot")

// Kernel is a kernel and the modules that belong to it.
type Kernel struct {
	// Version is safe in a file name or boot entry. It is empty if unknown.
	Version string
	Body    tree.Body
	// Initrd is the image's own initramfs for this kernel, or nil.
	Initrd  tree.Body
	modules *moduleIndex
}

var (
	moduleRoots  = []string{"usr/lib/modules", "lib/modules"}
	validVersion = regexp.MustCompile(`^[0-9A-Za-z][0-9A-Za-z._+~-]{0,63}$`)
)

// FindKernel returns the image's newest kernel, or ErrNoKernel. Kernels in
// /usr/lib/modules, where bootc wants them, go before any in /boot.
func FindKernel(t *tree.Tree) (*Kernel, error) {
	var best *Kernel
	consider := func(body tree.Body, version string) {
		if body != nil && (best == nil || bls.CompareVersions(version, best.Version) > 0) {
			best = &Kernel{Version: version, Body: body}
		}
	}
	for _, root := range moduleRoots {
		for _, version := range list(t, root) {
			if validVersion.MatchString(version) {
				consider(firstFile(t, root+"/"+version+"/vmlinuz"), version)
			}
		}
	}
	if best == nil {
		for _, name := range list(t, "boot") {
			if body := firstFile(t, "boot/"+name); body != nil && isKernelName(name) {
				consider(body, versionOf(body, name))
			}
		}
	}
	if best == nil {
		return nil, ErrNoKernel
	}
	v := best.Version
	best.Initrd = firstFile(t, "usr/lib/modules/"+v+"/initramfs.img", "lib/modules/"+v+"/initramfs.img",
		"boot/initrd.img-"+v, "boot/initramfs-"+v+".img", "boot/initrd-"+v)
	best.modules = treeModules(t, v)
	return best, nil
}

func isKernelName(name string) bool {
	stem, _, _ := strings.Cut(name, "-")
	return (stem == "vmlinuz" || stem == "vmlinux" || stem == "Image") &&
		!strings.HasSuffix(name, ".hmac") && !strings.HasSuffix(name, ".sig")
}

// versionOf asks the kernel itself, since a name such as Alpine's vmlinuz-virt
// says nothing. Only x86 kernels can tell without being decompressed.
func versionOf(body tree.Body, name string) string {
	_, named, _ := strings.Cut(name, "-")
	for _, version := range []string{bzImageVersion(body), named} {
		if validVersion.MatchString(version) {
			return version
		}
	}
	return ""
}

// bzImageVersion follows the kernel_version field of the x86 boot protocol.
func bzImageVersion(body tree.Body) string {
	const setup, magicAt, pointerAt = 0x200, 0x202, 0x20e
	f, err := body.Open()
	if err != nil {
		return "" // whoever copies the kernel will report it
	}
	defer f.Close()
	var head [pointerAt + 2]byte
	if _, err := f.ReadAt(head[:], 0); err != nil || string(head[magicAt:][:4]) != "HdrS" {
		return ""
	}
	text := make([]byte, 80)
	n, _ := f.ReadAt(text, setup+int64(binary.LittleEndian.Uint16(head[pointerAt:])))
	return string(text[:max(bytes.IndexAny(text[:n], " \x00"), 0)])
}

func list(t *tree.Tree, dir string) []string {
	n, _, err := t.Resolve(dir)
	if err != nil {
		return nil
	}
	return n.Names()
}

// firstFile returns the first of paths that is a regular file with content.
func firstFile(t *tree.Tree, paths ...string) tree.Body {
	for _, path := range paths {
		if n, _, err := t.Resolve(path); err == nil && n.Size() > 0 {
			return n.Body
		}
	}
	return nil
}

// treeModules indexes the image's modules for a kernel version. Where that is
// unknown or only a flavour such as "virt", the one directory there is will do.
func treeModules(t *tree.Tree, version string) *moduleIndex {
	for _, root := range moduleRoots {
		if index := indexTree(t, root, version); index != nil {
			return index
		}
	}
	for _, root := range moduleRoots {
		if versions := list(t, root); len(versions) == 1 && (version == "" || strings.HasSuffix(versions[0], "-"+version)) {
			return indexTree(t, root, versions[0])
		}
	}
	return nil
}

func indexTree(t *tree.Tree, root, version string) *moduleIndex {
	dir, _, err := t.Resolve(root + "/" + version)
	if version == "" || err != nil {
		return nil
	}
	index := newModuleIndex()
	for path, n := range (&tree.Tree{Root: dir}).Walk() {
		if n.IsRegular() {
			index.add(path, n.Body)
		}
	}
	return index
}

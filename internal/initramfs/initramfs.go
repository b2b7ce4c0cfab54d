// Package initramfs owns what a machine needs from an image before it can mount
// that image: the kernel, and an initramfs of sheaf-init and the kernel modules
// that it must load.
package initramfs

import (
	"context"
	"fmt"
	"io"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/cpio"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/tree"
)

// Write packs init, those of the named modules that the kernel has as modules,
// and all that they depend on. Equal input gives equal bytes.
//
// Nothing in it is compressed. It then boots on any kernel, does not change
// with a compression library, and differs little from one version to the next.
func Write(ctx context.Context, w io.Writer, init *Init, kernel *Kernel, modules []string) error {
	loaded, err := kernel.modules.resolve(ctx, modules)
	if err != nil {
		return err
	}
	type member struct {
		cpio.Header
		body []byte
	}
	members := []member{
		{cpio.Header{Name: "dev", Mode: cpio.Dir | 0o755}, nil},
		{cpio.Header{Name: "dev/console", Mode: cpio.Char | 0o600, Major: 5, Minor: 1}, nil},
		// Go's runtime opens this if there is no console to write to.
		{cpio.Header{Name: "dev/null", Mode: cpio.Char | 0o666, Major: 1, Minor: 3}, nil},
		{cpio.Header{Name: "init", Mode: cpio.Regular | 0o755}, init.program},
		{cpio.Header{Name: guest.ModuleDir, Mode: cpio.Dir | 0o755}, nil},
	}
	for i, m := range loaded {
		name := fmt.Sprintf("%s/%03d-%s.ko", guest.ModuleDir, i, m.name)
		members = append(members, member{cpio.Header{Name: name, Mode: cpio.Regular | 0o644}, m.image})
	}
	archive := cpio.NewWriter(w)
	for _, m := range members {
		if err := archive.Add(m.Header, m.body); err != nil {
			return err
		}
	}
	return archive.Close()
}

// CheckInit fails unless the image has a program for sheaf-init to hand over
// to when it is booted with this kernel command line.
func CheckInit(t *tree.Tree, cmdline bls.Cmdline) error {
	_, err := ImageInit(t, cmdline)
	return err
}

// ImageInit is CheckInit, and returns the path of that program without links.
func ImageInit(t *tree.Tree, cmdline bls.Cmdline) (string, error) {
	inits := guest.ParseCmdline(cmdline).Inits()
	for _, path := range inits {
		n, resolved, err := t.Resolve(path)
		if err != nil {
			continue
		}
		if !n.IsRegular() || n.Mode.Perm()&0o111 == 0 {
			return "", fmt.Errorf("the image's init %q is not an executable file", path)
		}
		return resolved, nil
	}
	return "", fmt.Errorf("the image has no init at %q; install one, such as systemd, or name a program with the kernel argument init=", inits[0])
}

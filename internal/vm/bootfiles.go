package vm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/initramfs"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

var bootFiles = []string{kernelFile, initrdFile}

// shipped returns the loose blob that an annotation of the image names, or "".
func shipped(img *image.Image, annotation string) digest.Digest {
	return digest.Digest(img.Manifest.Annotations[annotation])
}

// provideBootFiles gives a new VM its kernel and initrd. They are its own from
// then on, so neither a new sheaf-init nor a removed kernel file changes it.
func (m *Manager) provideBootFiles(ctx context.Context, v *Instance, img *image.Image, ownKernel string) (err error) {
	args, err := bls.Join(v.KernelArgs...)
	if err != nil {
		return err
	}
	dir := m.instanceDir(v.Name)
	var init *initramfs.Init // stays nil if the image ships an initrd for the kernel
	recipe := fmt.Sprintf("%s %q", img.Digest(), guest.ParseCmdline(args).Inits())
	if ownKernel != "" || shipped(img, image.AnnotationKernel) == "" || shipped(img, image.AnnotationInitrd) == "" {
		if init, err = initramfs.FindInit(v.Architecture); err != nil {
			return err
		}
		recipe += " " + init.Digest().String()
	}
	if ownKernel == "" {
		v.BootKey = digest.FromString(recipe)
		if m.borrowBootFiles(ctx, v) {
			return nil
		}
	}
	t, err := m.Images.Tree(ctx, img)
	if err != nil {
		return err
	}
	if init == nil {
		if err := checkInit(img, t, args); err != nil {
			return err
		}
		return m.copyShipped(ctx, img, dir)
	}
	kernel, err := m.chooseKernel(ctx, img, t, ownKernel)
	if err != nil {
		return err
	}
	if err := checkInit(img, t, args); err != nil {
		return err
	}
	if err := writeBootFile(filepath.Join(dir, initrdFile), func(w io.Writer) error { return initramfs.WriteForVM(ctx, w, init, kernel) }); err != nil {
		return err
	}
	return m.copyBody(ctx, kernel.Body, filepath.Join(dir, kernelFile))
}

func (m *Manager) copyShipped(ctx context.Context, img *image.Image, dir string) error {
	for file, annotation := range map[string]string{kernelFile: image.AnnotationKernel, initrdFile: image.AnnotationInitrd} {
		d := shipped(img, annotation)
		blob, err := image.OpenBlob(ctx, img.Source, v1.Descriptor{Digest: d, Size: image.UnknownSize})
		if err != nil {
			return err
		}
		if err := m.copyChecked(ctx, blob, m.Images.BlobPath(d), filepath.Join(dir, file)); err != nil {
			return err
		}
	}
	return nil
}

// checkInit takes a shipped EROFS on trust: the layers need not describe it.
func checkInit(img *image.Image, t *tree.Tree, args bls.Cmdline) error {
	if shipped(img, image.AnnotationEROFS) != "" {
		return nil
	}
	return initramfs.CheckInit(t, args)
}

func (m *Manager) chooseKernel(ctx context.Context, img *image.Image, t *tree.Tree, own string) (kernel *initramfs.Kernel, err error) {
	switch blob := shipped(img, image.AnnotationKernel); {
	case own != "":
		kernel, err = initramfs.OpenKernel(own, t)
	case blob != "":
		kernel, err = initramfs.OpenKernel(m.Images.BlobPath(blob), t)
	default:
		kernel, err = initramfs.FindKernel(t)
	}
	if errors.Is(err, initramfs.ErrNoKernel) {
		return nil, fmt.Errorf("%w; install one in it, or give --kernel FILE", err)
	}
	if err == nil && !kernel.HasModules() {
		progress.Warnf(ctx, "found no modules for the kernel; it boots only if virtio, erofs, ext4 and overlay are built in")
	}
	return kernel, err
}

// borrowBootFiles links the files of another VM with the same key, which spares
// a later VM of an image both reading its tree and the space. The link count
// does the bookkeeping.
func (m *Manager) borrowBootFiles(ctx context.Context, v *Instance) bool {
	names, _ := m.names(instancesDir)
	dir := m.instanceDir(v.Name)
	for _, name := range names {
		other, err := m.load(name)
		if err != nil || other.BootKey != v.BootKey {
			continue
		}
		// That VM is not locked, so it may have been replaced meanwhile.
		if m.linkBootFiles(ctx, m.instanceDir(name), dir) == nil {
			if still, err := m.load(name); err == nil && still.BootKey == v.BootKey {
				return true
			}
		}
		for _, file := range bootFiles {
			_ = disk.Remove(filepath.Join(dir, file)) // it will be replaced in any case
		}
	}
	return false
}

func (m *Manager) linkBootFiles(ctx context.Context, from, to string) error {
	for _, file := range bootFiles {
		src, dst := filepath.Join(from, file), filepath.Join(to, file)
		if disk.Link(src, dst) == nil {
			continue
		}
		if err := m.copyFile(ctx, src, dst, 0o400); err != nil {
			return err
		}
	}
	return nil
}

func (m *Manager) copyBody(ctx context.Context, body tree.Body, path string) error {
	f, err := body.Open()
	if err != nil {
		return err
	}
	if object, ok := body.(tree.Object); ok {
		return m.copyChecked(ctx, f, object.Path(), path)
	}
	defer f.Close()
	return writeBootFile(path, func(w io.Writer) error {
		_, err := io.Copy(w, progress.Reader(ctx, nil, f))
		return err
	})
}

// copyChecked copies src once a reader that verifies it has reached its end. A
// repair of the store would not mend a VM's copy.
func (m *Manager) copyChecked(ctx context.Context, verifying io.ReadCloser, src, dst string) error {
	defer verifying.Close()
	if _, err := io.Copy(io.Discard, verifying); err != nil {
		return err
	}
	return m.copyFile(ctx, src, dst, 0o400)
}

func writeBootFile(path string, write func(io.Writer) error) error {
	out, err := disk.NewPending(path, 0o400)
	if err != nil {
		return err
	}
	defer out.Discard()
	if err := write(out); err != nil {
		return err
	}
	return out.Commit()
}

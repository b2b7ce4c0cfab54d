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
	diskview "github.com/sheaf/sheaf/internal/view/disk"
)

var bootFiles = []string{kernelFile, initrdFile}

// shipped returns the loose blob that an annotation of the image names, or "".
func shipped(img *image.Image, annotation string) digest.Digest {
	return digest.Digest(img.Manifest.Annotations[annotation])
}

// provideBootFiles gives a new VM its kernel and initrd. They are its own from
// then on, so neither a new sheaf-init nor a removed kernel file changes it.
func (m *Manager) provideBootFiles(ctx context.Context, v *Instance, img *image.Image, ownKernel string) error {
	r, err := newBootRecipe(v.Machine, img, ownKernel)
	if err != nil {
		return err
	}
	if v.BootKey = r.key(); v.BootKey != "" && m.borrowBootFiles(ctx, v) {
		return nil
	}
	if v.Labelled, err = m.needsLabels(ctx, img); err != nil {
		return err
	}
	v.BootFiles, err = m.makeBootFiles(ctx, r, m.instanceDir(v.Name))
	return err
}

// needsLabels reports whether an image has an SELinux policy, and no disk of its own.
func (m *Manager) needsLabels(ctx context.Context, img *image.Image) (bool, error) {
	t, err := m.Images.Tree(ctx, img)
	if err != nil || shipped(img, image.AnnotationEROFS) != "" {
		return false, err
	}
	layout, err := diskview.LayoutFor(t)
	return layout == diskview.Labelled, err
}

// bootRecipe is all that a kernel and an initrd are made of.
type bootRecipe struct {
	img       *image.Image
	ownKernel string
	args      bls.Cmdline
	init      *initramfs.Init // nil if the image ships an initrd for the kernel
}

func newBootRecipe(machine Machine, img *image.Image, ownKernel string) (r bootRecipe, err error) {
	r = bootRecipe{img: img, ownKernel: ownKernel}
	if r.args, err = bls.Join(machine.KernelArgs...); err != nil {
		return r, err
	}
	if ownKernel != "" || shipped(img, image.AnnotationKernel) == "" || shipped(img, image.AnnotationInitrd) == "" {
		r.init, err = initramfs.FindInit(machine.Architecture)
	}
	return r, err
}

// key is equal for recipes that give the same files, or empty if that cannot be told.
func (r bootRecipe) key() digest.Digest {
	if r.ownKernel != "" {
		return ""
	}
	text := fmt.Sprintf("%s %q", r.img.Digest(), guest.ParseCmdline(r.args).Inits())
	if r.init != nil {
		text += " " + r.init.Digest().String()
	}
	return digest.FromString(text)
}

// makeBootFiles writes them into dir, and returns their digests.
func (m *Manager) makeBootFiles(ctx context.Context, r bootRecipe, dir string) (map[string]digest.Digest, error) {
	if err := m.writeBootFiles(ctx, r, dir); err != nil {
		return nil, err
	}
	digests := map[string]digest.Digest{}
	for _, file := range bootFiles {
		var err error
		if digests[file], err = digestOf(ctx, filepath.Join(dir, file)); err != nil {
			return nil, err
		}
	}
	return digests, nil
}

func (m *Manager) writeBootFiles(ctx context.Context, r bootRecipe, dir string) error {
	t, err := m.Images.Tree(ctx, r.img)
	if err != nil {
		return err
	}
	if r.init == nil {
		if err := checkInit(r.img, t, r.args); err != nil {
			return err
		}
		return m.copyShipped(ctx, r.img, dir)
	}
	kernel, err := m.chooseKernel(ctx, r.img, t, r.ownKernel)
	if err != nil {
		return err
	}
	if err := checkInit(r.img, t, r.args); err != nil {
		return err
	}
	if err := writeBootFile(filepath.Join(dir, initrdFile), func(w io.Writer) error { return initramfs.WriteForVM(ctx, w, r.init, kernel) }); err != nil {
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
		return nil, fmt.Errorf("%w; %w", err, ErrNoKernel)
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
		if err != nil || other.BootKey != v.BootKey || len(other.BootFiles) == 0 {
			continue
		}
		// That VM is not locked, so it may have been replaced meanwhile.
		if m.linkBootFiles(ctx, m.instanceDir(name), dir) == nil && other.checkBootFiles(ctx, dir) == nil {
			v.BootFiles, v.Labelled = other.BootFiles, other.Labelled
			return true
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
	object, pooled := body.(tree.Object)
	if !pooled {
		return writeBootFile(path, func(w io.Writer) error { return tree.Copy(ctx, w, body) })
	}
	f, err := object.Open()
	if err != nil {
		return err
	}
	return m.copyChecked(ctx, f, object.Path(), path)
}

// copyChecked copies src once a reader that verifies it has reached its end, or
// the VM would record the digest of the damage.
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

// ErrNoKernel says that a VM has no kernel to boot.
var ErrNoKernel = errors.New("install one in it")

package host

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"unicode"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/initramfs"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view/composefs"
)

// Request asks for an image of the store to be deployed.
type Request struct {
	Image *image.Image
	// Reference is what an upgrade will follow.
	Reference string
	// AddArgs and DeleteArgs change the kernel arguments, for this deployment and
	// those after it.
	AddArgs, DeleteArgs []bls.Arg
}

// deployment is a Request that has been found bootable, with nothing written yet.
type deployment struct {
	image     *image.Image
	reference string
	built     *composefs.Built
	boot      *bootFiles
	args      []bls.Arg
}

// prepare checks all that can be checked before anything changes. The machine's
// arguments are those that no image asked for.
func (h *Host) prepare(ctx context.Context, r Request, machineArgs []bls.Arg) (*deployment, error) {
	if strings.ContainsFunc(r.Reference, unicode.IsControl) {
		return nil, fmt.Errorf("%q cannot be recorded as an origin", r.Reference)
	}
	if err := CheckArgs(r.AddArgs...); err != nil {
		return nil, err
	}
	files, err := h.Store.Tree(ctx, r.Image)
	if err != nil {
		return nil, err
	}
	d := &deployment{image: r.Image, reference: r.Reference}
	arch := r.Image.Config.Architecture
	if d.boot, err = h.chooseBootFiles(ctx, files, arch); err != nil {
		return nil, err
	}
	if d.built, err = composefs.Build(ctx, files, composefs.Boot, h.Store.Pool().Algorithm()); err != nil {
		return nil, err
	}
	asked, err := imageArgs(d.built.Tree, arch)
	if err != nil {
		return nil, err
	}
	// Where an argument is given twice, the later counts, and the machine's should.
	d.args = without(machineArgs, slices.Concat(asked, r.DeleteArgs))
	d.args = slices.Concat(asked, d.args, without(r.AddArgs, slices.Concat(asked, d.args)))
	line, err := joinArgs(bls.Root{Composefs: d.built.Digest, VerityOptional: true}, d.args)
	if err != nil {
		return nil, err
	}
	if err := initramfs.CheckInit(d.built.Tree, line); err != nil {
		return nil, err
	}
	return d, h.checkRoom(d.boot)
}

// write makes all that d boots from durable, except /etc and /var, and returns
// the entry that would boot it.
func (h *Host) write(ctx context.Context, d *deployment) (*entry, error) {
	barrier, err := disk.NewBarrier(h.Store.Dir())
	if err != nil {
		return nil, err
	}
	defer barrier.Close()
	sealed, err := composefs.Put(ctx, h.Store, d.image, composefs.Boot, d.built)
	if err != nil {
		return nil, err
	}
	switch {
	case !sealed:
		progress.Warnf(ctx, "the store's filesystem has no fs-verity under this kernel, so the root will not be verified as it is read")
	case !d.boot.verity:
		progress.Warnf(ctx, "kernel %s cannot enforce fs-verity on the root, which takes Linux 6.6", d.boot.version)
	}
	if err := h.writeBootFiles(ctx, d.boot); err != nil {
		return nil, fmt.Errorf("copy the kernel to the boot partition: %w", err)
	}
	if err := h.writeState(d); err != nil {
		return nil, err
	}
	e := &entry{root: bls.Root{Composefs: d.built.Digest, VerityOptional: !sealed || !d.boot.verity}}
	if e.Entry, err = h.describe(d, e.root); err != nil {
		return nil, err
	}
	return e, barrier.Sync()
}

func (h *Host) describe(d *deployment, root bls.Root) (*bls.Entry, error) {
	dir, err := h.loaderPath(d.boot)
	if err != nil {
		return nil, err
	}
	options, err := joinArgs(root, d.args)
	release := osRelease(d.built.Tree)
	name := cmp.Or(bls.Text(release["PRETTY_NAME"]), bls.Text(release["NAME"]), "Linux")
	return &bls.Entry{
		Title:   fmt.Sprintf("%s (%s)", name, image.Short(d.image.Digest())),
		Version: cmp.Or(bls.Text(d.image.Config.Config.Labels[v1.AnnotationVersion]), bls.Text(release["VERSION_ID"]), d.boot.version, "0"),
		SortKey: sortKey(cmp.Or(release["ID"], "linux"), 0),
		Linux:   dir + "/" + kernelFile, Initrd: []string{dir + "/" + initrdFile}, Options: options,
	}, err
}

const maxOSRelease = 64 << 10

// osRelease reads os-release(5), well enough for a title. An image may have none.
func osRelease(files *tree.Tree) map[string]string {
	raw, err := files.ReadFile("/etc/os-release", maxOSRelease)
	if err != nil {
		raw, _ = files.ReadFile("/usr/lib/os-release", maxOSRelease)
	}
	values := map[string]string{}
	for line := range strings.Lines(string(text.Normalize(raw))) {
		if key, value, ok := strings.Cut(strings.TrimSpace(line), "="); ok {
			values[key] = strings.Trim(value, `"'`)
		}
	}
	return values
}

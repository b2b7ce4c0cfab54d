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
	// Reference is what an upgrade will follow, for Platform unless that is zero,
	// and signed as Keys demands, which is empty or from trust.Signers.Save.
	Reference string
	Platform  image.Platform
	Keys      []byte
	// AddArgs and DeleteArgs change the machine's kernel arguments, and DeviceTree
	// its device tree, for this deployment and those after it.
	AddArgs, DeleteArgs []bls.Arg
	DeviceTree          DeviceTree
	// Upgrade says that nobody chose this image: the host follows its name. It is
	// then refused with ErrHeld if it is held, unless Force is set.
	Upgrade, Force bool
}

// deployment is a Request that has been found bootable, with nothing written yet.
type deployment struct {
	Request
	rules composefs.Rules
	built *composefs.Built
	boot  *bootFiles
	// imageArgs come first on the command line, since of two the later counts.
	imageArgs []bls.Arg
	machine   inheritance
}

// prepare checks all that can be checked of an image before anything changes.
func (h *Host) prepare(ctx context.Context, r Request, machine inheritance) (*deployment, error) {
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
	d := &deployment{Request: r, rules: composefs.Boot, machine: machine}
	ukis, err := findSealed(files)
	if err != nil {
		return nil, err
	}
	if len(ukis) > 0 {
		err = h.prepareSealed(ctx, d, files, ukis)
	} else {
		err = h.prepareKernel(ctx, d, files)
	}
	if err != nil {
		return nil, err
	}
	line, err := d.cmdline(bls.Root{Composefs: d.built.Digest, VerityOptional: true})
	if err != nil {
		return nil, err
	}
	return d, cmp.Or(initramfs.CheckInit(d.built.Tree, line), h.checkDevice(d))
}

// cmdline is the kernel command line that boots d from root.
func (d *deployment) cmdline(root bls.Root) (bls.Cmdline, error) {
	if d.boot.sealed != "" {
		return d.boot.sealed, nil
	}
	return joinArgs(root, slices.Concat(d.imageArgs, d.machine.args))
}

// putRoot stores d's composefs image, and returns the entry that would boot it.
func (h *Host) putRoot(ctx context.Context, d *deployment) (*entry, error) {
	verity, err := composefs.Put(ctx, h.Store, d.Image, d.rules, d.built)
	if err != nil {
		return nil, err
	}
	if verity {
		// Without this, bootc's initramfs accepts a root that lacks fs-verity.
		if err := h.Store.Pool().RequireVerity(); err != nil {
			return nil, err
		}
	}
	switch {
	case !verity && d.boot.sealed != "" && d.boot.verity:
		return nil, errSealedWithoutVerity
	case !verity:
		progress.Warnf(ctx, "the store's filesystem has no fs-verity under this kernel, so the root will not be verified as it is read")
	case !d.boot.verity && d.boot.sealed == "":
		progress.Warnf(ctx, "kernel %s cannot enforce fs-verity on the root, which takes Linux 6.6", d.boot.version)
	}
	return h.describe(d, bls.Root{Composefs: d.built.Digest, VerityOptional: !verity || !d.boot.verity})
}

// write makes the rest of what d boots from durable, except /etc and /var.
func (h *Host) write(ctx context.Context, d *deployment) error {
	barrier, err := disk.NewBarrier(h.Store.Dir())
	if err != nil {
		return err
	}
	defer barrier.Close()
	if err := h.writeBootFiles(ctx, d.boot); err != nil {
		return fmt.Errorf("copy the kernel to the boot partition: %w", err)
	}
	if err := h.writeState(d); err != nil {
		return err
	}
	return barrier.Sync()
}

func (h *Host) describe(d *deployment, root bls.Root) (*entry, error) {
	dir, err := h.loaderPath(d.boot)
	if err != nil {
		return nil, err
	}
	release := osRelease(d.built.Tree)
	name := cmp.Or(bls.Text(release["PRETTY_NAME"]), bls.Text(release["NAME"]), "Linux")
	e := &entry{root: root, tries: bls.Uncounted, notes: notes{Version: notesVersion, DeviceTree: d.machine.deviceTree}}
	e.Entry = &bls.Entry{
		Title:   fmt.Sprintf("%s (%s)", name, image.Short(d.Image.Digest())),
		Version: cmp.Or(bls.Text(d.Image.Config.Config.Labels[v1.AnnotationVersion]), bls.Text(release["VERSION_ID"]), d.boot.version, "0"),
		SortKey: sortKey(cmp.Or(release["ID"], "linux"), 0),
		Other:   d.machine.fields,
	}
	if d.boot.sealed != "" {
		// Every systemd-boot knows the key "efi"; "uki" takes version 258.
		e.EFI, e.notes.Sealed, e.notes.MachineArgs = dir+"/"+ukiFile, d.boot.sealed, d.machine.args
		return e, nil
	}
	e.Linux, e.notes.ImageArgs = dir+"/"+kernelFile, d.imageArgs
	e.Initrd = slices.Concat(d.machine.initrdsBefore, []string{dir + "/" + initrdFile}, d.machine.initrdsAfter)
	if d.boot.files[deviceTreeFile] != nil {
		e.Other = append([]bls.Field{{Key: deviceTreeKey, Value: dir + "/" + deviceTreeFile}}, e.Other...)
	}
	e.Options, err = d.cmdline(root)
	return e, err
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

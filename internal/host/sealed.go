package host

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/format/superblock"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view/composefs"
)

// ukiDir is where a sealed image has its unified kernel image. /boot is no part
// of the composefs image, so the one can name the digest of the other.
const ukiDir = "/boot/EFI/Linux"

var errSealedWithoutVerity = errors.New("the image is sealed and boots only with fs-verity, which the store's filesystem does not have under this kernel")

// RootDigest returns the ID that an image has as a deployment in a store of that
// algorithm. It warns if the image is sealed for another. It may change files.
func RootDigest(ctx context.Context, files *tree.Tree, algorithm fsverity.Algorithm) (fsverity.Digest, error) {
	for _, n := range files.Walk() {
		if object, ok := n.Body.(tree.Object); ok && object.Digest().Algorithm() != algorithm {
			n.Body = struct{ tree.Body }{object} // without its name, it is hashed again
		}
	}
	built, err := composefs.Build(ctx, files, composefs.Boot, algorithm)
	if err != nil {
		return fsverity.Digest{}, err
	}
	ukis, err := findSealed(files)
	if len(ukis) > 0 && !slices.ContainsFunc(ukis, func(u uki) bool { return u.roots[0].Composefs == built.Digest }) {
		progress.Warnf(ctx, "%q names another digest, %.12s, so hosts will refuse the image", ukis[0].path, ukis[0].roots[0].Composefs)
	}
	return built.Digest, err
}

// uki is a unified kernel image that names a composefs root.
type uki struct {
	path    string
	body    tree.Body
	cmdline bls.Cmdline
	roots   []bls.Root
}

// findSealed returns those of an image. One that names no root seals nothing.
func findSealed(files *tree.Tree) (found []uki, err error) {
	dir, _, err := files.Resolve(ukiDir)
	if err != nil {
		return nil, nil
	}
	for _, name := range slices.SortedFunc(slices.Values(dir.Names()), func(a, b string) int { return bls.CompareVersions(b, a) }) {
		u := uki{path: path.Join(ukiDir, name)}
		n, _, err := files.Resolve(u.path)
		if err != nil || !n.IsRegular() || !strings.EqualFold(path.Ext(name), ".efi") {
			continue
		}
		u.body = n.Body
		if err := u.readCmdline(); err != nil {
			return nil, fmt.Errorf("read the command line in %q: %w", u.path, err)
		}
		if len(u.roots) > 0 {
			found = append(found, u)
		}
	}
	return found, nil
}

func (u *uki) readCmdline() error {
	f, err := u.body.Open()
	if err != nil {
		return err
	}
	defer f.Close()
	line, err := bls.EmbeddedCmdline(f)
	if err != nil {
		return err
	}
	u.cmdline = bls.Cmdline(strings.ReplaceAll(string(line), "\n", " ")) // as the stub does
	u.roots, err = u.cmdline.Roots()
	u.roots = slices.DeleteFunc(u.roots, func(root bls.Root) bool { return root.Composefs.IsZero() })
	return err
}

// prepareSealed completes d with the newest of ukis that names the image's digest.
func (h *Host) prepareSealed(ctx context.Context, d *deployment, files *tree.Tree, ukis []uki) (err error) {
	if len(d.DeleteArgs) > 0 || d.DeviceTree != "" || slices.ContainsFunc(d.AddArgs, func(arg bls.Arg) bool { return !namesDevice(arg) }) {
		return errors.New("the image is sealed: its kernel arguments and device tree are in its unified kernel image, and cannot be changed")
	}
	if d.built, err = composefs.Build(ctx, files, d.rules, h.Store.Pool().Algorithm()); err != nil {
		return err
	}
	for _, u := range ukis {
		// sheaf-init takes the first root that it finds, and a deployment has one ID.
		if u.roots[0].Composefs != d.built.Digest {
			continue
		}
		if err := h.checkSealedRoot(u, d.AddArgs); err != nil {
			return err
		}
		d.boot = &bootFiles{files: map[string]tree.Body{ukiFile: u.body}, sealed: u.cmdline, verity: !u.roots[0].VerityOptional}
		if d.machine.deviceTree.isFile() { // its copy goes with the kernel before
			d.machine.deviceTree = ""
		}
		if !containsRun(d.machine.args, d.AddArgs) {
			d.machine.args = append(slices.Clone(d.machine.args), d.AddArgs...)
		}
		return d.boot.hash(ctx)
	}
	named := ukis[0].roots[0].Composefs
	if named.Algorithm() != d.built.Digest.Algorithm() {
		return fmt.Errorf("%q names its root by %s, and this store uses %s", ukis[0].path, named.Algorithm(), d.built.Digest.Algorithm())
	}
	return fmt.Errorf("%q names composefs digest %.12s, and the image's is %.12s; it has changed since it was sealed, or its builder did not use `sheaf host digest`",
		ukis[0].path, named, d.built.Digest)
}

// checkSealedRoot refuses a command line that would look for the store elsewhere,
// as far as that can be told.
func (h *Host) checkSealedRoot(u uki, asked []bls.Arg) error {
	spec := guest.ParseCmdline(u.cmdline)["root"]
	if i := slices.IndexFunc(asked, func(arg bls.Arg) bool { return arg != bls.Arg("root="+spec) }); i >= 0 {
		return fmt.Errorf("the image is sealed, and %q does not have %s", u.path, asked[i])
	}
	mount, err := disk.MountOf(h.Store.Dir())
	if err != nil || len(asked) > 0 { // whoever names the device knows it
		return err
	}
	id, err := superblock.IdentifyPath(mount.Source)
	if err != nil || guest.IsDevice(spec, id) || !strings.HasPrefix(spec, "LABEL=") && !strings.HasPrefix(spec, "UUID=") {
		return nil
	}
	return fmt.Errorf("%q boots from root=%s, and the store's filesystem has the label %q and the UUID %s", u.path, spec, id.Label, id.UUID)
}

package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/format/selinux"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/host/etcmerge"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/tree/label"
)

// ErrUnknownLabel says that SELinux on this machine keeps sheaf from labelling an image.
var ErrUnknownLabel = errors.New("this machine's SELinux policy does not know it, and does not let sheaf write it")

// The unit, in a deployment's /etc, with which its boot sets the labels that the
// policy before it refused. Debian's policy does not let systemd-tmpfiles do that.
const (
	relabelUnit = "systemd/system/sheaf-relabel.service"
	relabelLink = "systemd/system/sysinit.target.wants/sheaf-relabel.service"
	relabelText = `[Unit]
Description=Set SELinux labels that the previous policy did not know
DefaultDependencies=no
ConditionSecurity=selinux
Before=sysinit.target

[Service]
Type=oneshot
ExecStart=-restorecon -iF %s
`
)

// checkLabels fails if this machine would refuse a label of the first /etc or /var.
func (h *Host) checkLabels(files *tree.Tree) error {
	if !label.Enabled() {
		return nil
	}
	probe, err := h.Store.Scratch().File()
	if err != nil {
		return err
	}
	defer probe.Close()
	tried := map[string]bool{"": true}
	for _, dir := range []string{"etc", "var"} {
		for _, n := range (&tree.Tree{Root: files.Lookup(dir)}).Walk() {
			value := label.Of(n)
			if !tried[value] && errors.Is(unix.Fsetxattr(int(probe.Fd()), selinux.Xattr, []byte(value), 0), unix.EINVAL) {
				return fmt.Errorf("the image's /%s has the label %q: %w", dir, value, ErrUnknownLabel)
			}
			tried[value] = true
		}
	}
	return nil
}

// label gives the store the SELinux labels that deployment id needs to boot, if
// its root, files, has a policy. newEtc says that its /etc has just been written.
func (h *Host) label(ctx context.Context, id fsverity.Digest, files *tree.Tree, newEtc bool) error {
	policy, err := h.policyOf(ctx, id, files)
	if policy == nil {
		return err
	}
	layout := storeLabels{newVar: disk.Exists(h.Store.Path(installing))}
	// A kernel that runs a policy has labelled whatever was added to /var.
	layout.skipVar = h.Running() && label.Enabled() && label.OnDisk(h.Store.Path(".")) != ""
	if newEtc {
		layout.newEtc = id.String()
	}
	refused, err := h.relabel(ctx, policy, layout)
	if err == nil && newEtc {
		if err := relabelAtBoot(h.etcDir(id), refused); err != nil {
			progress.Warnf(ctx, "run restorecon -R /etc after the next boot, since %v", err)
		}
	}
	if err == nil {
		err = disk.SyncFS(h.Store.Dir())
	}
	if err != nil {
		return fmt.Errorf("set SELinux labels: %w", err)
	}
	return nil
}

// policyOf returns the policy as the deployment will have it, with this machine's
// own rules. If those are broken, it is the image's.
func (h *Host) policyOf(ctx context.Context, id fsverity.Digest, files *tree.Tree) (*label.Policy, error) {
	ofImage, err := label.Load(files, selinux.Libselinux)
	if ofImage == nil {
		return nil, err
	}
	local, err := etcmerge.Scan(ctx, h.etcDir(id))
	if err != nil {
		return nil, err
	}
	defer local.Close()
	root := *files.Root
	root.Children = maps.Clone(root.Children)
	root.Children["etc"] = local.Root
	ofMachine, err := label.Load(&tree.Tree{Root: &root}, selinux.Libselinux)
	if err != nil {
		progress.Warnf(ctx, "the image's own SELinux rules are used, and not this machine's: %v", err)
	}
	if ofMachine == nil {
		return ofImage, nil
	}
	return ofMachine, nil
}

// InheritLabels does for a labelled store what a kernel without SELinux has not
// done: each new file gets the label of its directory.
func (h *Host) InheritLabels(ctx context.Context) error {
	if label.Enabled() || label.OnDisk(h.Store.Path(".")) == "" {
		return nil
	}
	if _, err := h.relabel(ctx, nil, storeLabels{skipVar: true}); err != nil {
		return fmt.Errorf("set SELinux labels: %w", err)
	}
	return nil
}

func (h *Host) relabel(ctx context.Context, policy *label.Policy, layout storeLabels) (refused []string, err error) {
	// In a copy of the mount, the directory below the boot partition is in reach.
	// Without a label it could not be mounted on.
	dir := h.Store.Dir()
	if fd, err := unix.OpenTree(unix.AT_FDCWD, dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC); err == nil {
		defer func() { _ = unix.Close(fd) }()
		dir = "/proc/self/fd/" + strconv.Itoa(fd)
	}
	_, err = policy.Relabel(ctx, h.Boot, func(rel string) label.Place { return label.Place{As: path.Join("/boot", rel), Keep: true} })
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return policy.Relabel(ctx, dir, layout.place)
}

// storeLabels says which parts of a store are labelled anew. The others keep the
// labels that they have, except for the pool.
type storeLabels struct {
	newEtc          string // the ID of a deployment
	newVar, skipVar bool
}

// place follows bootc: the pool is labelled as /usr, and the rest by its path.
func (s storeLabels) place(rel string) label.Place {
	below := func(dir string) (string, bool) { return strings.CutPrefix(rel+"/", dir+"/") }
	if rest, ok := below(varDir); ok {
		return label.Place{As: path.Join("/var", rest), Keep: !s.newVar, Shallow: s.skipVar}
	}
	if rest, ok := below(guest.DeployDir); ok {
		id, rest, _ := strings.Cut(rest, "/")
		if strings.HasPrefix(rest, "etc/") {
			return label.Place{As: path.Join("/", rest), Keep: id != s.newEtc}
		} else if strings.HasPrefix(rest, trialBinDir+"/") {
			return label.Place{As: path.Join("/usr", rest), Keep: true}
		}
	}
	switch top, rest, _ := strings.Cut(rel, "/"); top {
	case storepath.Pool, storepath.Work: // objects are made in the one and moved to the other
		return label.Place{As: "/usr"}
	case storepath.Podman:
		return label.Place{As: "/var/lib/containers/storage", Keep: true}
	case storepath.OSTree: // a label is part of an object's checksum
		return label.Place{As: "/" + rel, Keep: !s.newVar, Shallow: rest == "deploy" || rest == "repo/tmp" || path.Dir(rest) == "repo/objects"}
	}
	return label.Place{As: "/" + rel, Keep: !s.newVar}
}

// relabelAtBoot writes that unit, in place of one that came with the /etc before.
func relabelAtBoot(etc string, refused []string) error {
	root, err := os.OpenRoot(etc)
	if err != nil {
		return err
	}
	defer root.Close()
	var names []string
	for _, name := range refused {
		if strings.HasPrefix(name, "/etc/") {
			names = append(names, quoteForUnit(strings.ReplaceAll(name, "$", "$$")))
		}
	}
	_, _ = root.Remove(relabelLink), root.Remove(relabelUnit) // usually there is none
	if len(names) == 0 {
		return nil
	}
	if err := root.MkdirAll(path.Dir(relabelLink), 0o755); err != nil {
		return err
	}
	return errors.Join(root.WriteFile(relabelUnit, fmt.Appendf(nil, relabelText, strings.Join(names, " ")), 0o644), root.Symlink("/etc/"+relabelUnit, relabelLink))
}

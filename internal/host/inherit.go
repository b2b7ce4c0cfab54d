package host

import (
	"context"
	"fmt"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// inheritance is what belongs to the machine, and so passes from one boot entry
// to the next whatever the image.
type inheritance struct {
	args       []bls.Arg
	deviceTree DeviceTree
	// kernelDir has the boot files of the deployment before, if there is one.
	kernelDir string
	// The rest an administrator has added to an entry, such as device tree overlays
	// and microcode.
	fields                      []bls.Field
	initrdsBefore, initrdsAfter []string
}

func (h *Host) inherit(ctx context.Context, e *entry) (machine inheritance, err error) {
	machine.deviceTree = e.notes.DeviceTree
	if dirs := e.kernelDirs(); len(dirs) > 0 {
		machine.kernelDir = filepath.Join(h.Boot, dirs[0])
	}
	machine.fields = slices.DeleteFunc(slices.Clone(e.Other), func(f bls.Field) bool { return written(f.Value, deviceTreeFile) })
	if i := slices.IndexFunc(e.Initrd, func(path string) bool { return written(path, initrdFile) }); i >= 0 {
		machine.initrdsBefore, machine.initrdsAfter = e.Initrd[:i], e.Initrd[i+1:]
	}
	machine.args, err = h.machineArgs(ctx, e)
	return machine, err
}

// Source is where a host gets its upgrades.
type Source struct {
	// Reference is empty if the host does not know.
	Reference string
	// Platform is zero for this machine's.
	Platform image.Platform
	// KeyFile is empty, or has the keys of which one must have signed an upgrade.
	KeyFile string
}

// Source returns what the host follows.
func (h *Host) Source(ctx context.Context) (Source, error) {
	m, err := h.installedMenu()
	if err != nil {
		return Source{}, err
	}
	return h.sourceOf(ctx, m.latest()), nil
}

func (h *Host) sourceOf(ctx context.Context, e *entry) Source {
	id := e.root.Composefs
	o, _ := h.readOrigin(id) // Status warns of it, and switching mends it
	s := Source{Reference: o.reference, Platform: o.platform}
	if keys := filepath.Join(h.deployDir(id), keysFile); disk.Exists(keys) {
		s.KeyFile = keys
	}
	// Where none was asked for, the image may still be of a special platform.
	if img, err := h.imageOf(ctx, id); err == nil && s.Platform == (image.Platform{}) {
		if own := image.PlatformOf(img.Config.Platform); own.Variant != "" || architecture(img) != runtime.GOARCH {
			s.Platform = own
		}
	}
	return s
}

// ArchitectureError says that a machine cannot run an image.
type ArchitectureError struct {
	Image, Machine string
	// Installing says that the host may be meant for another machine than this one.
	Installing bool
}

func (e *ArchitectureError) Error() string {
	return fmt.Sprintf("the image is for %s, and the machine is %s", e.Image, e.Machine)
}

func architecture(img *image.Image) string { return image.PlatformOf(img.Config.Platform).Architecture }

// checkArchitecture goes by the deployment that the host has, since the store may
// be another machine's.
func (h *Host) checkArchitecture(ctx context.Context, current *entry, next *image.Image) error {
	machine := runtime.GOARCH
	if img, err := h.imageOf(ctx, current.root.Composefs); err == nil {
		machine = architecture(img)
	}
	if arch := architecture(next); arch != machine {
		return &ArchitectureError{Image: arch, Machine: machine}
	}
	return nil
}

// numbered matches a version that has an order, which a commit's hash has not.
var numbered = regexp.MustCompile(`^v?[0-9]+($|[-._~+])`)

// warnIfOlder tells of a step back, which may be a stale mirror or a replayed release.
func (h *Host) warnIfOlder(ctx context.Context, current, next *entry, img *image.Image) {
	if next.osID() == current.osID() && numbered.MatchString(next.Version) && numbered.MatchString(current.Version) &&
		bls.CompareVersions(next.Version, current.Version) < 0 {
		progress.Warnf(ctx, "version %s is older than the current %s", next.Version, current.Version)
		return
	}
	running, err := h.imageOf(ctx, current.root.Composefs)
	if err != nil || running.Config.Created == nil || img.Config.Created == nil || !img.Config.Created.Before(*running.Config.Created) {
		return
	}
	const layout = "2006-01-02 15:04 MST"
	progress.Warnf(ctx, "the image, made %s, is older than the current one, made %s",
		img.Config.Created.UTC().Format(layout), running.Config.Created.UTC().Format(layout))
}

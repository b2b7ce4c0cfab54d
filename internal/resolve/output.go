package resolve

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// ErrOutputIsInput says that a command was asked to write over what it reads.
var ErrOutputIsInput = errors.New("write to another place")

// ownParts are the names in a layout, a store or an ostree repository that make it
// one. Any other file there is the user's, and may be written again.
var ownParts = []string{
	v1.ImageIndexFile, v1.ImageLayoutFile, storepath.Blobs,
	storepath.Version, storepath.Settings, storepath.Pool, storepath.Work, storepath.Podman, storepath.OSTree + "/repo",
	storepath.Parses, storepath.Disks, storepath.Instances, storepath.Uppers, storepath.Snapshots,
	"config", "objects", "refs",
}

// CheckOutput refuses a destination that would replace one of the inputs, a part
// of one, or a file that the options name. An input without a transport is a path.
func (o Options) CheckOutput(ctx context.Context, dest image.Ref, inputs ...image.Ref) error {
	if dest.Transport != image.NoTransport && !dest.Transport.IsFile() {
		return nil
	}
	for _, path := range append([]string{o.Policy, o.Registry.AuthFile, o.Signers.TrustedRoot, o.Signers.Saved}, o.Signers.Keys...) {
		inputs = append(slices.Clip(inputs), image.Ref{Location: path})
	}
	for _, input := range inputs {
		if replaces(ctx, dest, input) {
			return fmt.Errorf("the output %s would overwrite the input %s; %w", dest, input, ErrOutputIsInput)
		}
	}
	return nil
}

// CheckOutput refuses a destination that would replace one of the old files in a
// directory. That may well be /, so a new file is no such one, and neither is an
// empty one or the archive of an earlier run.
func (b BaseOptions) CheckOutput(ctx context.Context, dest image.Ref, scratch image.Scratch) error {
	if b.Kind != FromDirectory || !disk.Overwrites(dest.Location, b.Location) {
		return nil
	}
	if info, err := os.Stat(dest.Location); err != nil || info.IsDir() || info.Size() == 0 {
		return nil
	}
	if earlier, err := image.OpenLayout(ctx, dest.Location, scratch); err == nil {
		return earlier.Close()
	}
	return fmt.Errorf("the output %s would overwrite one of the old files in %s; %w", dest, b.Location, ErrOutputIsInput)
}

func replaces(ctx context.Context, dest, input image.Ref) bool {
	path := input.Location
	switch input.Transport {
	case image.Registry:
		return false
	case image.ContainersStorage:
		loc, _, _ := podman.ParseRef(path)
		root, _ := podman.Root(loc)
		return disk.Overwrites(dest.Location, root)
	case image.OSTree:
		dir, _, _ := strings.Cut(path, ":")
		path, _ = repo.Find(dir)
	}
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return disk.Overwrites(dest.Location, path)
	}
	if dest.Transport == image.OCILayout && disk.SameFile(dest.Location, path) {
		return takesName(ctx, dest, input)
	}
	return slices.ContainsFunc(ownParts, func(part string) bool { return disk.Overwrites(dest.Location, filepath.Join(path, part)) })
}

// takesName reports whether writing to the layout that input is in would take the
// name of an entry that input may stand for. Otherwise a layout is only added to.
func takesName(ctx context.Context, dest, input image.Ref) bool {
	layout, err := image.OpenLayout(ctx, dest.Location, image.Scratch{})
	if err != nil {
		return false
	}
	defer layout.Close()
	entries, _ := layout.Named(input.Name)
	return dest.Name != "" && slices.ContainsFunc(entries, func(e v1.Descriptor) bool { return e.Annotations[v1.AnnotationRefName] == dest.Name })
}

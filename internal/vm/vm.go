// Package vm owns virtual machines that run from the store: their records,
// writable disks and snapshots, and the QEMU processes that run them.
//
//	instances/NAME/metadata.json  the record; the VM exists once this does
//	instances/NAME/.creating      pins the image until then
//	instances/NAME/kernel, initrd what it boots, hard-linked among VMs
//	uppers/NAME/upper.ext4        its writable disk
//	snapshots/NAME/               snapshot.json, upper.ext4, kernel, initrd
//
// Whoever changes these holds the store's shared lock, and the lock of the name.
package vm

import (
	"context"
	"fmt"
	"path/filepath"
	"regexp"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/tree"
)

const (
	instancesDir = storepath.Instances
	uppersDir    = storepath.Uppers
	snapshotsDir = storepath.Snapshots

	metadataFile = "metadata.json"
	snapshotFile = "snapshot.json"
	creatingFile = ".creating"
	deletingFile = ".deleting"
	kernelFile   = "kernel"
	initrdFile   = "initrd"
	upperFile    = "upper.ext4"
)

// Images is what VMs need from the store.
type Images interface {
	// Tree merges an image's layers.
	Tree(ctx context.Context, img *image.Image) (*tree.Tree, error)
	// BlobPath is the file of a loose blob.
	BlobPath(d digest.Digest) string
	// Lower returns the file of an image's read-only disk, making it if need be.
	Lower(ctx context.Context, manifest digest.Digest, labelled bool) (string, error)
}

// Manager manages the VMs of one store.
type Manager struct {
	Dir     string // the store, as an absolute path
	Images  Images
	Scratch image.Scratch
}

var validName = regexp.MustCompile(`^[0-9A-Za-z][0-9A-Za-z_.-]{0,62}$`)

// CheckName accepts the names of VMs and snapshots. They are safe as file
// names and kernel arguments.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("the name %q is not valid; use up to 63 letters, digits, '_', '.' and '-', starting with a letter or digit", name)
	}
	return nil
}

func (m *Manager) instanceDir(name string) string { return filepath.Join(m.Dir, instancesDir, name) }
func (m *Manager) snapshotDir(name string) string { return filepath.Join(m.Dir, snapshotsDir, name) }
func (m *Manager) upperDir(name string) string    { return filepath.Join(m.Dir, uppersDir, name) }
func (m *Manager) upperPath(name string) string   { return filepath.Join(m.upperDir(name), upperFile) }

// key is a name in one of the two name spaces.
type key struct{ kind, name string }

func vmKey(name string) key       { return key{"VM", name} }
func snapshotKey(name string) key { return key{"snapshot", name} }

// lock checks the names and keeps other commands away from them.
func (m *Manager) lock(ctx context.Context, keys ...key) (*disk.Lock, error) {
	var texts []string
	for _, k := range keys {
		if err := CheckName(k.name); err != nil {
			return nil, err
		}
		texts = append(texts, k.kind+" "+k.name)
	}
	// Guests' disks and consoles are no business of other users.
	for _, dir := range []string{instancesDir, uppersDir, snapshotsDir} {
		if err := disk.MkdirAll(filepath.Join(m.Dir, dir), 0o700); err != nil {
			return nil, err
		}
	}
	return disk.LockKeys(ctx, filepath.Join(m.Dir, instancesDir, ".lock"), texts, func() {
		progress.Infof(ctx, "waiting for another sheaf that is using %s", texts[0])
	})
}

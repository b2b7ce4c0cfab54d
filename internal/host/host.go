// Package host owns machines that boot from a store: their deployments, and the
// boot entries that choose between them. The layout is bootc's:
//
//	state/deploy/ID/etc          a deployment's /etc; ID is its composefs digest
//	state/deploy/ID/ID.origin    the image that it was made of
//	state/os/default/var         /var, which all deployments share
//	state/host.json              what outlives a deployment, such as held releases
//	boot/loader/entries/         the default deployment, and the one to roll back to
//	boot/loader/entries.staged/  the next one, until it is finalized
//	boot/bootc_composefs-SUM/    a kernel and its initramfs, or a unified kernel image
//
// The entries are the only record of which deployments exist. All that an entry
// needs is durable before it is written, and is removed only after it.
package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/storepath"
)

// The parts of a store that this package owns.
const (
	stateDir = storepath.State
	osDir    = stateDir + "/os"
	varDir   = osDir + "/default/var"
	bootDir  = storepath.Boot
	// installing is there while what is in osDir may be thrown away.
	installing = stateDir + "/installing"
)

// ErrNotInstalled says that a store has no deployments.
var ErrNotInstalled = errors.New("no host is installed there")

// ErrBootNotMounted says that a host is installed and its entries are not to be seen.
var ErrBootNotMounted = errors.New("mount the boot partition there")

// Host is the deployments of a store.
type Host struct {
	Store *store.Store
	// Boot is the root of the boot partition, or the store's own boot directory.
	Boot string
	// Cmdline is the running kernel's if this machine booted from the store, and
	// else empty.
	Cmdline bls.Cmdline
	// Tries is how often a new deployment may fail to boot before the host falls
	// back. With 0, boots are not counted.
	Tries bls.Tries
	// Program is the file of the sheaf command, for systemd to run.
	Program string
	// loaderCounted says that the boot loader took a try from the running entry.
	loaderCounted bool
}

// Open returns the host of a store. An empty boot means the store's own.
func Open(s *store.Store, boot string) (*Host, error) {
	h := &Host{Store: s, Boot: cmp.Or(boot, s.Path(bootDir)), Tries: bls.Tries(settings.Default().BootTries)}
	h.Program, _ = os.Executable() // whatever needs it says that it is missing
	if !BootedFrom(s.Dir()) {
		return h, nil
	}
	line, err := os.ReadFile("/proc/cmdline")
	h.Cmdline, h.loaderCounted = bls.Cmdline(line), LoaderCounted()
	return h, err
}

// BootedFrom reports whether dir is the store that this machine booted from.
func BootedFrom(dir string) bool {
	return disk.SameFile(dir, guest.Sysroot) && disk.Exists(filepath.Join(dir, guest.DeployDir))
}

// rootOf returns the first composefs root that a command line names, if any.
func rootOf(cmdline bls.Cmdline) (bls.Root, error) {
	roots, err := cmdline.Roots()
	for _, root := range roots {
		if !root.Composefs.IsZero() {
			return root, nil
		}
	}
	return bls.Root{}, err
}

// bootedID is the running deployment's, and zero if none is running.
func (h *Host) bootedID() fsverity.Digest {
	root, _ := rootOf(h.Cmdline) // the machine could not have booted from a line that does not parse
	return root.Composefs
}

// Running reports whether this machine booted from the store.
func (h *Host) Running() bool { return !h.bootedID().IsZero() }

func (h *Host) deployDir(id fsverity.Digest) string {
	return h.Store.Path(guest.DeployDir, id.String())
}

// change runs fn on the current menu while no other process changes the host.
// Then, whether or not fn failed, it removes what no entry needs.
func (h *Host) change(ctx context.Context, fn func(*menu) error) error {
	lock, err := h.Store.LockKeys(ctx, "the host's deployments", "host")
	if err != nil {
		return err
	}
	defer lock.Unlock()
	m, err := h.readMenu()
	if err != nil {
		return err
	}
	defer h.cleanUp(ctx)
	return h.explainReadOnly(fn(m))
}

// installed is change for a host that must have a deployment already. It gives
// fn the record too, with what the entries tell written into it.
func (h *Host) installed(ctx context.Context, fn func(*menu, *record) error) error {
	return h.change(ctx, func(m *menu) error {
		if len(m.entries) == 0 {
			return ErrNotInstalled
		}
		// An install may have been interrupted between its entry and its end.
		if err := disk.Remove(h.Store.Path(installing)); err != nil {
			return err
		}
		rec, err := h.readRecord(ctx, m)
		if err != nil {
			return err
		}
		if err := rec.save(); err != nil {
			return err
		}
		return fn(m, rec)
	})
}

// checkBootMounted fails if a host is installed and its entries are not to be seen.
func (h *Host) checkBootMounted() error {
	if entries := filepath.Join(h.Boot, entriesDir); disk.Exists(h.Store.Path(varDir)) && !disk.Exists(h.Store.Path(installing)) && !disk.Exists(entries) {
		return fmt.Errorf("the store holds a host, but there is no %s; %w", entries, ErrBootNotMounted)
	}
	return nil
}

// Pins lists the image that is running, which boot entries may no longer name.
// It fails if the entries that pin the others cannot be seen.
func (h *Host) Pins() ([]store.Pin, error) {
	if err := h.checkBootMounted(); err != nil || !h.Running() {
		return nil, err
	}
	o, err := h.readOrigin(h.bootedID())
	if err != nil {
		return nil, nil // its entry and its mount are what pin it otherwise
	}
	return []store.Pin{{Manifest: o.manifest, Holder: "the running system"}}, nil
}

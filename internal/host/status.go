package host

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/progress"
)

// Deployment is an image that the host boots, or is about to.
type Deployment struct {
	// ID is the digest of its composefs image.
	ID string `json:"id"`
	// Image is the reference that an upgrade follows.
	Image   string        `json:"image"`
	Digest  digest.Digest `json:"digest"` // of the image's manifest
	Title   string        `json:"title"`
	Version string        `json:"version"`
	// Verity says that the kernel verifies the root as it is read.
	Verity     bool      `json:"verity"`
	KernelArgs []bls.Arg `json:"kernel_args"`
}

// Status is the deployments of a host. A field is nil where there is none.
type Status struct {
	// Booted is running; it is nil for a store that this machine did not boot from.
	Booted *Deployment `json:"booted"`
	// Staged becomes the default when it is finalized.
	Staged *Deployment `json:"staged"`
	// Default is first in the boot menu, and Rollback second.
	Default  *Deployment `json:"default"`
	Rollback *Deployment `json:"rollback"`
}

// Latest is the deployment whose image an upgrade follows.
func (s Status) Latest() *Deployment {
	if s.Staged != nil {
		return s.Staged
	}
	if s.Booted != nil {
		return s.Booted
	}
	return s.Default
}

// Status reads the boot entries. It changes nothing.
func (h *Host) Status(ctx context.Context) (Status, error) {
	m, err := h.readMenu()
	if err != nil {
		return Status{}, err
	}
	if len(m.entries) == 0 {
		return Status{}, ErrNotInstalled
	}
	s := Status{Booted: h.report(ctx, m.booted), Staged: h.report(ctx, m.staged), Default: h.report(ctx, m.entries[0])}
	if len(m.entries) > 1 {
		s.Rollback = h.report(ctx, m.entries[1])
	}
	if root, _ := rootOf(h.Cmdline); s.Booted != nil {
		s.Booted.Verity = !root.VerityOptional // the entry may have been edited at the menu
	}
	return s, nil
}

func (h *Host) report(ctx context.Context, e *entry) *Deployment {
	if e == nil {
		return nil
	}
	o, err := h.readOrigin(e.root.Composefs)
	if err != nil {
		progress.Warnf(ctx, "%v", err)
	}
	args, _ := e.Options.Args() // they were parsed to find the root
	return &Deployment{
		ID: e.root.Composefs.String(), Image: o.reference, Digest: o.manifest, Title: e.Title, Version: e.Version,
		Verity: !e.root.VerityOptional, KernelArgs: without(args, nil),
	}
}

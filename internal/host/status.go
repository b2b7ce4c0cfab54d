package host

import (
	"cmp"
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
	// ImageArgs are those of KernelArgs that come and go with the image.
	ImageArgs []bls.Arg `json:"image_kernel_args,omitempty"`
	// Platform and VerifyKey, a file of the required signers, apply to upgrades if they are set.
	Platform  string `json:"platform,omitempty"`
	VerifyKey string `json:"verify_key,omitempty"`
	// DeviceTree is the one that the boot loader loads, if any.
	DeviceTree string `json:"devicetree,omitempty"`
	// Sealed says that it boots a unified kernel image that names its root.
	Sealed bool `json:"sealed"`
	Pinned bool `json:"pinned"`
	// TriesLeft is set while it is on trial. Failed says that it has used them all.
	TriesLeft *bls.Tries `json:"tries_left,omitempty"`
	Failed    bool       `json:"failed"`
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
	// Others follow in the menu. They are pinned, or were until this update.
	Others []*Deployment `json:"others,omitempty"`
	// Held are the releases that the host went back from, the latest last.
	Held []Hold `json:"held,omitempty"`
	// FinalizeError says why the staged deployment was not activated at shutdown.
	FinalizeError string `json:"finalize_error,omitempty"`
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

// installedMenu is readMenu for a host that must have a deployment.
func (h *Host) installedMenu() (*menu, error) {
	m, err := h.readMenu()
	if err == nil && len(m.entries) == 0 {
		return nil, ErrNotInstalled
	}
	return m, err
}

// Status reads the boot entries. It changes nothing.
func (h *Host) Status(ctx context.Context) (Status, error) {
	m, err := h.installedMenu()
	if err != nil {
		return Status{}, err
	}
	rec, err := h.readRecord(ctx, m)
	if err != nil {
		return Status{}, err
	}
	s := Status{Booted: h.report(ctx, m, m.booted), Staged: h.report(ctx, m, m.staged), Default: h.report(ctx, m, m.entries[0]), Held: rec.inForce(m)}
	for _, e := range m.entries[1:] {
		if s.Rollback == nil {
			s.Rollback = h.report(ctx, m, e)
		} else {
			s.Others = append(s.Others, h.report(ctx, m, e))
		}
	}
	if root, _ := rootOf(h.Cmdline); s.Booted != nil {
		s.Booted.Verity = !root.VerityOptional // the entry may have been edited at the menu
	}
	if s.Staged != nil {
		s.FinalizeError = rec.FinalizeError
	}
	return s, nil
}

func (h *Host) report(ctx context.Context, m *menu, e *entry) *Deployment {
	if e == nil {
		return nil
	}
	o, err := h.readOrigin(e.root.Composefs)
	if err != nil {
		progress.Warnf(ctx, "%v", err)
	}
	source := h.sourceOf(ctx, e)
	d := &Deployment{
		ID: e.root.Composefs.String(), Image: o.reference, Digest: o.manifest, Title: e.Title, Version: e.Version,
		Verity: !e.root.VerityOptional, KernelArgs: argsOf(cmp.Or(e.Options, e.notes.Sealed)), ImageArgs: e.notes.ImageArgs,
		Platform: source.Platform.String(), VerifyKey: source.KeyFile,
		Sealed: e.notes.Sealed != "", Pinned: e.notes.Pinned, Failed: m.failed(e),
	}
	if !e.proven() && !d.Failed {
		d.TriesLeft = &e.tries
	}
	for _, field := range e.Other {
		if field.Key == deviceTreeKey {
			d.DeviceTree = field.Value
		}
	}
	return d
}

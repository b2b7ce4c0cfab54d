package host

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/host/etcmerge"
	"github.com/sheaf/sheaf/internal/progress"
)

// installed is change for a host that must have a deployment already.
func (h *Host) installed(ctx context.Context, fn func(*menu) error) error {
	return h.change(ctx, func(m *menu) error {
		if len(m.entries) == 0 {
			return ErrNotInstalled
		}
		// An install may have been interrupted between its entry and its end.
		if err := disk.Remove(h.Store.Path(installing)); err != nil {
			return err
		}
		return fn(m)
	})
}

// Stage makes r the next deployment, in place of any that is staged. What boots
// does not change until Finalize. It stages nothing, and reports false, if r is
// what the host runs and would boot anyway.
func (h *Host) Stage(ctx context.Context, r Request) (staged bool, err error) {
	err = h.installed(ctx, func(m *menu) error {
		args, err := h.machineArgs(ctx, m, r)
		if err != nil {
			return err
		}
		d, err := h.prepare(ctx, r, args)
		if err != nil {
			return err
		}
		e, err := h.write(ctx, d)
		if err != nil {
			return err
		}
		if staged = !e.same(m.current()) || !e.same(m.entries[0]); !staged {
			return h.dropStaged()
		}
		return h.writeStaged(e)
	})
	return staged, err
}

// machineArgs returns the kernel arguments that r inherits: those of the latest
// deployment, less the ones that its image asked for.
func (h *Host) machineArgs(ctx context.Context, m *menu, r Request) ([]bls.Arg, error) {
	latest := m.staged
	if latest == nil {
		latest = m.current()
	}
	args, err := latest.Options.Args()
	if err != nil {
		return nil, err
	}
	files, err := h.rootTree(ctx, latest.root.Composefs)
	if err != nil && ctx.Err() == nil {
		// Switching is how a host gets away from a damaged deployment.
		progress.Warnf(ctx, "all kernel arguments are kept, since those of the old image cannot be told: %v", err)
		return args, nil
	} else if err != nil {
		return nil, err
	}
	asked, err := imageArgs(files, r.Image.Config.Architecture)
	return without(args, asked), err
}

// Finalize merges /etc into the staged deployment and makes that the default.
// The current one becomes the one to roll back to, and any older one goes. It
// reports false if nothing was staged. An interrupted call may be repeated.
func (h *Host) Finalize(ctx context.Context) (finalized bool, err error) {
	err = h.installed(ctx, func(m *menu) error {
		if finalized = m.staged != nil; !finalized {
			return nil
		}
		from, fallback := h.bootedID(), m.current()
		if from.IsZero() {
			from = fallback.root.Composefs
		}
		if m.staged.same(fallback) {
			fallback = m.otherThan(m.staged)
		}
		if to := m.staged.root.Composefs; to != from {
			if err := h.mergeEtc(ctx, from, to); err != nil {
				return fmt.Errorf("merge /etc: %w", err)
			}
		}
		if err := h.publish(m, m.staged, fallback); err != nil {
			return err
		}
		return h.dropStaged()
	})
	return finalized, err
}

func (h *Host) mergeEtc(ctx context.Context, from, to fsverity.Digest) error {
	old, err := h.rootTree(ctx, from)
	if err != nil {
		return err
	}
	next, err := h.rootTree(ctx, to)
	if err != nil {
		return err
	}
	local, err := etcmerge.Scan(ctx, filepath.Join(h.deployDir(from), "etc"))
	if err != nil {
		return err
	}
	if !local.IsDir() {
		return fmt.Errorf("the etc of deployment %.12s is not a directory", from)
	}
	merged, err := etcmerge.Merge(ctx, old.Lookup("etc"), local, next.Lookup("etc"))
	if err != nil {
		return err
	}
	if len(merged.Shadowed) > 0 {
		progress.Warnf(ctx, "local changes hide the new image's to these in /etc: %s", progress.Printable(strings.Join(merged.Shadowed, ", ")))
	}
	return h.checkOut(ctx, merged.Root, filepath.Join(h.deployDir(to), "etc"))
}

// Rollback swaps the default deployment with the other, and drops a staged one.
// Each keeps its own /etc.
func (h *Host) Rollback(ctx context.Context) error {
	return h.installed(ctx, func(m *menu) error {
		if len(m.entries) < 2 {
			return errors.New("there is no earlier deployment")
		}
		// First, or an interruption would leave it to undo the rollback at shutdown.
		if err := h.dropStaged(); err != nil {
			return err
		}
		return h.publish(m, m.entries[1], m.entries[0])
	})
}

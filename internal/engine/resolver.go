package engine

import (
	"cmp"
	"context"
	"os"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/resolve"
)

// OpenOptions say how to read references.
type OpenOptions = resolve.Options

// resolver returns the resolver of an operation that makes the file or directory
// at output, or with "" makes nothing outside the store. This is the one place
// where operations get their scratch space and their connections.
func (e *Engine) resolver(ctx context.Context, opts OpenOptions, output string) *resolve.Resolver {
	opts.Registry.LimitRate = cmp.Or(opts.Registry.LimitRate, int64(e.Settings.LimitRate))
	r := &resolve.Resolver{Options: opts, Scratch: e.scratchFor(ctx, output), Store: e.ExistingStore, Client: registry.NewClient(opts.Registry)}
	r.PolicyChecked = &e.policyChecked
	e.mu.Lock()
	defer e.mu.Unlock()
	e.clients = append(e.clients, r.Client)
	return r
}

func (e *Engine) scratchIn(dir string) image.Scratch {
	return image.Scratch{Dir: dir, Reserve: max(int64(e.Settings.MinFreeSpace), 1), Jobs: int(e.Settings.Jobs), Memory: e.memory}
}

// scratchFor returns temporary space for making the file or directory at output:
// beside it, or for a stream or "" in the store if there is one.
func (e *Engine) scratchFor(ctx context.Context, output string) image.Scratch {
	if dir := disk.OutputDir(cmp.Or(output, "-"), ""); dir != "" {
		return e.scratchIn(dir)
	}
	if st, err := e.ExistingStore(ctx); err == nil && st != nil && writable(st.Scratch().Dir) {
		return st.Scratch()
	}
	if writable(".") {
		return e.scratchIn(".")
	}
	return e.scratchIn(os.TempDir())
}

func writable(dir string) bool {
	f, err := disk.Scratch(dir)
	return err == nil && f.Close() == nil
}

// StoredImage opens an image of the store, by any name that a command would take for it.
func (e *Engine) StoredImage(ctx context.Context, name string) (*resolve.Opened, error) {
	return e.resolver(ctx, OpenOptions{}, "").OpenStored(ctx, name)
}

// Package engine owns sheaf's operations as a user knows them. It joins the
// packages below it: it finds the settings and the store, opens any kind of
// reference, gives a prune every pin, and keeps the views in step. Each command
// of the CLI is one call here, and the results are its JSON.
package engine

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"sync"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/store"
)

// Options are the flags that every command has. Each overrides its setting.
type Options struct {
	StoreDir string
	BootDir  string
	Jobs     uint16
}

// Engine is one run of sheaf. It opens the store when it first needs it.
type Engine struct {
	Settings settings.Settings
	StoreDir string

	mu    sync.Mutex
	store *store.Store
}

// New reads the settings.
func New(opts Options) (*Engine, error) {
	e := &Engine{StoreDir: opts.StoreDir}
	var err error
	if e.StoreDir == "" {
		if e.StoreDir, err = settings.DefaultStore(); err != nil {
			return nil, err
		}
	}
	if e.Settings, err = settings.Load(settings.Dirs(), e.StoreDir); err != nil {
		return nil, err
	}
	e.Settings.Jobs, e.Settings.Boot = cmp.Or(opts.Jobs, e.Settings.Jobs), cmp.Or(opts.BootDir, e.Settings.Boot)
	return e, nil
}

// Store opens the store, making it on first use. It stays locked against prunes
// until Close.
func (e *Engine) Store(ctx context.Context) (*store.Store, error) {
	return e.openStore(ctx, fsverity.SHA512)
}

// ExistingStore is Store, but returns nil where there is none.
func (e *Engine) ExistingStore(ctx context.Context) (*store.Store, error) {
	if !store.Exists(e.StoreDir) {
		return nil, nil
	}
	return e.Store(ctx)
}

func (e *Engine) openStore(ctx context.Context, verity fsverity.Algorithm) (*store.Store, error) {
	st, fresh, err := e.openOnce(ctx, verity)
	if err != nil || !fresh {
		return st, err
	}
	if err := e.unifyNewStore(ctx, st); err != nil {
		return nil, err
	}
	return st, nil
}

func (e *Engine) openOnce(ctx context.Context, verity fsverity.Algorithm) (st *store.Store, fresh bool, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.store != nil {
		return e.store, false, nil
	}
	scratch := e.scratchIn("")
	e.store, err = store.Open(ctx, e.StoreDir, store.Options{Create: true, Verity: verity, Reserve: scratch.Reserve, Jobs: scratch.Jobs})
	return e.store, err == nil && e.store.Created(), err
}

// Close lets go of the store. A later call opens it again, so a command that
// goes on to wait for long can let prunes run.
func (e *Engine) Close() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	st := e.store
	if e.store = nil; st == nil {
		return nil
	}
	return st.Close()
}

func (e *Engine) scratchIn(dir string) image.Scratch {
	return image.Scratch{Dir: dir, Reserve: max(int64(e.Settings.MinFreeSpace), 1), Jobs: int(e.Settings.Jobs)}
}

// Scratch returns temporary space for making the file or directory at output:
// beside it, or for a stream or "" in the store if there is one.
func (e *Engine) Scratch(ctx context.Context, output string) image.Scratch {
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

// Initialized describes a store after Init.
type Initialized struct {
	Store   string `json:"store"`
	Version int    `json:"version"`
	Verity  string `json:"verity"`
	Created bool   `json:"created"`
}

// Init makes the store, unless there is one. A zero verity accepts any.
func (e *Engine) Init(ctx context.Context, verity fsverity.Algorithm) (Initialized, error) {
	st, err := e.openStore(ctx, verity)
	if err != nil {
		return Initialized{}, err
	}
	has := st.Pool().Algorithm()
	if verity != 0 && has != verity {
		return Initialized{}, fmt.Errorf("init store %s: it exists and uses %s, which cannot be changed; choose another with --store", st.Dir(), has)
	}
	return Initialized{st.Dir(), store.FormatVersion, has.String(), st.Created()}, nil
}

// Package engine owns sheaf's operations as a user knows them. It joins the
// packages below it: it finds the settings and the store, sets scratch
// space, gives a prune every pin, and keeps the views in step. Each command
// of the CLI is one call here, and the results are its JSON.
package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/memory"
	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/store"
)

// Options are the flags that every command has. Each overrides its setting.
type Options struct {
	StoreDir  string
	BootDir   string
	Jobs      uint16
	MaxMemory settings.Size
	Prefer    settings.Preference
	// LimitHeap is as for [memory.NewBudget].
	LimitHeap func(bytes int64)
}

// Engine is one run of sheaf. It opens the store when it first needs it.
type Engine struct {
	Settings settings.Settings
	StoreDir string
	memory   *memory.Budget

	policyChecked sync.Once

	mu      sync.Mutex
	store   *store.Store
	clients []*registry.Client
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
	if info, err := os.Stat(e.StoreDir); err == nil && info.Mode().IsRegular() {
		return nil, fmt.Errorf("open store %s: it is a file, and a store is a directory", e.StoreDir)
	}
	if e.Settings, err = settings.Load(settings.Dirs(), e.StoreDir); err != nil {
		return nil, err
	}
	e.Settings.Jobs, e.Settings.Boot = cmp.Or(opts.Jobs, e.Settings.Jobs), cmp.Or(opts.BootDir, e.Settings.Boot)
	e.Settings.MaxMemory, e.Settings.Prefer = cmp.Or(opts.MaxMemory, e.Settings.MaxMemory), cmp.Or(opts.Prefer, e.Settings.Prefer)
	e.memory = memory.NewBudget(int64(e.Settings.MaxMemory), opts.LimitHeap)
	return e, nil
}

// Store opens the store to change it, making it on first use. It stays locked against prunes
// until Close.
func (e *Engine) Store(ctx context.Context) (*store.Store, error) {
	return e.openStore(ctx, fsverity.SHA512)
}

// ExistingStore opens the store for reading, or returns nil where there is none.
func (e *Engine) ExistingStore(ctx context.Context) (*store.Store, error) {
	if !store.Exists(e.StoreDir) {
		return nil, nil
	}
	st, _, err := e.openOnce(ctx, fsverity.SHA512)
	return st, err
}

// storeToChange is Store, but returns nil where there is none.
func (e *Engine) storeToChange(ctx context.Context) (*store.Store, error) {
	if !store.Exists(e.StoreDir) {
		return nil, nil
	}
	return e.Store(ctx)
}

func (e *Engine) openStore(ctx context.Context, verity fsverity.Algorithm) (*store.Store, error) {
	if err := store.CheckOwner(e.StoreDir); err != nil {
		return nil, err
	}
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
	e.store, err = store.Open(ctx, e.StoreDir, store.Options{Create: true, Verity: verity, Reserve: scratch.Reserve, Jobs: scratch.Jobs, Memory: scratch.Memory})
	return e.store, err == nil && e.store.Created(), err
}

// Close lets go of the store and of connections. A later call opens them again, so
// a command that goes on to wait for long can let prunes run.
func (e *Engine) Close() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, client := range e.clients {
		_ = client.Close() // It only drops idle connections.
	}
	e.clients = nil
	st := e.store
	if e.store = nil; st == nil {
		return nil
	}
	return st.Close()
}

// Initialized describes a store after Init.
type Initialized struct {
	Store   string `json:"store"`
	Version int    `json:"version"`
	Verity  string `json:"verity"`
	Created bool   `json:"created"`
}

// ErrOtherVerity says that a store has another hash than the one asked for.
var ErrOtherVerity = errors.New("which cannot be changed")

// Init makes the store, unless there is one. A zero verity accepts any.
func (e *Engine) Init(ctx context.Context, verity fsverity.Algorithm) (Initialized, error) {
	st, err := e.openStore(ctx, verity)
	if err != nil {
		return Initialized{}, err
	}
	has := st.Pool().Algorithm()
	if verity != 0 && has != verity {
		return Initialized{}, fmt.Errorf("init store %s: it exists and uses %s, %w", st.Dir(), has, ErrOtherVerity)
	}
	return Initialized{st.Dir(), store.FormatVersion, has.String(), st.Created()}, nil
}

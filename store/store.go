// Package store keeps OCI images in sheaf's store, which holds each file once, and
// serves them as a registry mirror.
//
// A store is shared with the sheaf command and with other processes. Every call
// keeps its views up to date and respects its pins, and a crash loses nothing. The
// machine's settings, signature policy, registries.conf and logins apply as they do
// to the command.
package store

import (
	"context"
	"errors"
	"path/filepath"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/opencontainers/go-digest"
	"github.com/sheaf/sheaf"

	"github.com/sheaf/sheaf/internal/bridge"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/pool"
	inner "github.com/sheaf/sheaf/internal/store"
)

// Options override the machine's settings. The zero value is good.
type Options struct {
	// Jobs is how many cores to use.
	Jobs uint16
	// BootDir has the boot entries that pin images, if that is not boot/ in the store.
	BootDir string
	// Policy is a containers-policy.json to use in place of the machine's.
	Policy string
	// AuthFile is the only file to read registry logins from.
	AuthFile string
}

// A Store is safe for concurrent use. It holds a lock only during a call, and for as
// long as an image from it is open, so it need not be closed.
type Store struct {
	engine engine.Options
	open   engine.OpenOptions
}

// Open returns the store in dir or, if that is empty, the one that the sheaf command
// would use. The store is made when the first image is added.
func Open(dir string, opts Options) (*Store, error) {
	s := &Store{engine: engine.Options{StoreDir: dir, BootDir: opts.BootDir, Jobs: opts.Jobs}}
	s.open.Policy, s.open.Registry.AuthFile = opts.Policy, opts.AuthFile
	e, err := engine.New(s.engine)
	if err == nil {
		s.engine.StoreDir, err = filepath.Abs(e.StoreDir)
	}
	if err != nil {
		return nil, public(err)
	}
	return s, nil
}

// start returns the engine for one call, unless that has been cancelled already.
func (s *Store) start(ctx context.Context) (*engine.Engine, error) {
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	return engine.New(s.engine)
}

// do runs one operation, with the store open for no longer.
func do[T any](ctx context.Context, s *Store, operation func(*engine.Engine) (T, error)) (result T, err error) {
	e, err := s.start(ctx)
	if err == nil {
		defer e.Close()
		result, err = operation(e)
	}
	return result, public(err)
}

func public(err error) error {
	if _, absent := errors.AsType[*registry.NotFoundError](err); absent || errors.Is(err, inner.ErrNotFound) {
		err = bridge.Mark(err, sheaf.ErrNotFound)
	}
	if errors.Is(err, pool.ErrDamaged) {
		err = bridge.Mark(err, sheaf.ErrDamaged)
	}
	return bridge.Public(err)
}

// A Summary is an image in a list. Its JSON is that of `sheaf ls --json`.
type Summary struct {
	// Names is empty if only a pin, or nothing, keeps the image.
	Names []string `json:"names"`
	// BoundNames are those by which host images bind it.
	BoundNames []string `json:"bound_names,omitempty"`
	// Digest is the manifest's, and ID the config's.
	Digest   digest.Digest `json:"digest"`
	ID       digest.Digest `json:"id"`
	Platform string        `json:"platform"`
	// Created is nil if the image does not say.
	Created *time.Time `json:"created"`
	// Size is that of the compressed layers, whether or not they are kept.
	Size int64 `json:"size"`
}

func summaries(images []engine.Summary) []Summary {
	list := make([]Summary, len(images))
	for i, img := range images {
		list[i] = Summary(img)
	}
	return list
}

// List returns all images, or those that match any of the patterns as for `sheaf ls`.
func (s *Store) List(ctx context.Context, patterns ...string) ([]Summary, error) {
	images, err := do(ctx, s, func(e *engine.Engine) ([]engine.Summary, error) { return e.List(ctx, patterns...) })
	return summaries(images), err
}

// Add stores an image, and gives it the names, which other images lose. Without a
// name it goes at the next prune. It must meet the default rule of the policy.
func (s *Store) Add(ctx context.Context, img v1.Image, names ...string) (digest.Digest, error) {
	return do(ctx, s, func(e *engine.Engine) (digest.Digest, error) {
		in, err := bridge.In(img)
		if err != nil {
			return "", err
		}
		defer in.Close()
		in.Names = nil
		added, err := e.AddGiven(ctx, in, s.open, engine.AddOptions{Names: names})
		return added.Digest, err
	})
}

// Pull stores the image that ref names, as `sheaf pull` does: from a registry by the
// cheapest route, with its signatures, or from a layout or an archive. Without
// names, it keeps the source's.
func (s *Store) Pull(ctx context.Context, ref string, names ...string) (digest.Digest, error) {
	return do(ctx, s, func(e *engine.Engine) (digest.Digest, error) {
		pulled, err := e.Pull(ctx, image.ParseRef(ref), engine.PullOptions{OpenOptions: s.open, AddOptions: engine.AddOptions{Names: names}})
		return pulled.Digest, err
	})
}

// Image opens the image with a name or a digest. Until it is closed every prune
// waits, also one in this process.
func (s *Store) Image(ctx context.Context, name string) (sheaf.Image, error) {
	e, err := s.start(ctx)
	if err != nil {
		return nil, public(err)
	}
	img, err := e.StoredImage(ctx, name)
	if err != nil {
		return nil, public(errors.Join(err, e.Close()))
	}
	return &bridge.Closable{Image: bridge.Out(ctx, img.Image, img.Store.Scratch()), Closer: image.ReadCloser(nil, img, e)}, nil
}

// A Removal is a name that was removed from an image.
type Removal struct {
	Name   string        `json:"name"`
	Digest digest.Digest `json:"digest"`
}

// Remove removes names: all of them or, if one is unknown, none. A digest stands for
// all the names of its image. The content stays until a prune.
func (s *Store) Remove(ctx context.Context, names ...string) ([]Removal, error) {
	removed, err := do(ctx, s, func(e *engine.Engine) ([]inner.Removal, error) { return e.Remove(ctx, names) })
	list := make([]Removal, len(removed))
	for i, r := range removed {
		list[i] = Removal(r)
	}
	return list, err
}

// PruneOptions say what a prune removes beyond what nothing reaches.
type PruneOptions struct {
	// All removes named images too, unless they are pinned.
	All bool
	// Blobs removes the compressed layers that the store has file by file too.
	Blobs bool
	// DryRun only says what would be removed.
	DryRun bool
}

// Pruned says what a prune removed. Its JSON is that of `sheaf prune --json`.
type Pruned struct {
	DryRun  bool      `json:"dry_run"`
	Images  []Summary `json:"images"`
	Blobs   int       `json:"blobs"`
	Objects int       `json:"objects"`
	// Bytes is all that was freed, and ViewBytes the part of it that lay in views.
	Bytes     int64 `json:"bytes"`
	ViewBytes int64 `json:"view_bytes"`
}

// Prune frees what no name or pin reaches. VMs, snapshots, mounts, boot entries and
// the bound images of what stays are pins. It waits until nobody else uses the store.
func (s *Store) Prune(ctx context.Context, opts PruneOptions) (Pruned, error) {
	p, err := do(ctx, s, func(e *engine.Engine) (engine.Pruned, error) { return e.Prune(ctx, engine.PruneOptions(opts)) })
	return Pruned{p.DryRun, summaries(p.Images), p.Blobs, p.Objects, p.Bytes, p.ViewBytes}, err
}

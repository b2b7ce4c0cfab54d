package delta

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"sync"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// oldFiles stands between a decoder and a base. It checks the paths that
// payloads name, and remembers them in case a layer comes out wrong.
type oldFiles struct {
	base codec.Files

	mu     sync.Mutex
	opened map[string]bool
}

func (o *oldFiles) Open(name string) (codec.File, error) {
	path, err := tree.Clean(name)
	if err != nil {
		return nil, fmt.Errorf("the delta names the old file %.300q: %w", name, err)
	}
	for _, place := range placesOf(path) {
		var f codec.File
		if f, err = o.base.Open(place); err == nil {
			o.remember(place)
			return f, nil
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("open old file %q: %w", path, err)
		}
	}
	return nil, missingFileError(path)
}

type missingFileError string

func (e missingFileError) Error() string { return fmt.Sprintf("old file %q is missing", string(e)) }
func (missingFileError) Unwrap() error   { return fs.ErrNotExist }

func (o *oldFiles) remember(path string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.opened == nil {
		o.opened = map[string]bool{}
	}
	o.opened[path] = true
}

// findDamage names an opened file that lies in the pool and does not match its
// digest there, or returns nil.
func (o *oldFiles) findDamage(ctx context.Context) error {
	t, ok := o.base.(treeFiles)
	if !ok {
		return nil
	}
	o.mu.Lock()
	paths := slices.Sorted(maps.Keys(o.opened))
	o.mu.Unlock()
	for _, path := range paths {
		n, _, err := t.tree.Resolve(path)
		if err != nil {
			continue
		}
		if object, ok := n.Body.(tree.Object); ok && !intact(ctx, object) && ctx.Err() == nil {
			return fmt.Errorf("old file %q %w", path, ErrDamagedInStore)
		}
	}
	return nil
}

func intact(ctx context.Context, object tree.Object) bool {
	f, err := object.Open()
	if err != nil {
		return false
	}
	defer f.Close()
	hash := fsverity.New(object.Digest().Algorithm())
	_, err = io.Copy(hash, progress.Reader(ctx, nil, f))
	return err == nil && hash.Finish() == object.Digest()
}

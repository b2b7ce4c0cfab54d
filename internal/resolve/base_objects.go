package resolve

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// objectAt returns the object that a path such as objects/XX/REST.dirtree names in a repository.
func objectAt(path string) (object.Name, bool) {
	rest, found := strings.CutPrefix(path, "objects/")
	name, ok := object.ParseName(strings.Replace(rest, "/", "", 1))
	return name, found && ok
}

// objects opens those of a repository as old files.
type objects struct {
	ctx     context.Context
	repo    *repo.Repo
	scratch string
}

func (o objects) open(name object.Name) (codec.File, error) {
	if !o.repo.Has(name) {
		return nil, fs.ErrNotExist
	}
	if name.Type == object.TypeFile {
		return o.content(name.Checksum)
	}
	data, err := o.repo.ReadMetadata(name)
	if err != nil {
		return nil, err
	}
	return codec.NewFile(bytes.NewReader(data), int64(len(data)), io.NopCloser(nil)), nil
}

func (o objects) content(sum object.Checksum) (codec.File, error) {
	file, err := o.repo.OpenRandom(o.ctx, sum, o.scratch)
	if err != nil {
		return nil, err
	}
	return file, nil
}

// withObjects is a base that may lack the ostree objects in its image's layers,
// as a deployment's directory and a commit made by sheaf do. They are named by
// their checksums, so any copy will do.
type withObjects struct {
	base   delta.Base
	stored func() (codec.Files, error) // the old image in the store
	system func() (objects, error)
}

func (r *Resolver) withObjects(ctx context.Context, d *delta.Delta, base delta.Base) delta.Base {
	return delta.Base{Files: withObjects{
		base: base,
		stored: sync.OnceValues(func() (codec.Files, error) {
			stored, err := r.findBase(ctx, d, false)
			if err != nil || stored.Image == nil {
				return nil, fs.ErrNotExist
			}
			t, err := stored.Image.Tree(ctx, r.Scratch)
			return delta.TreeFiles(t), err
		}),
		system: sync.OnceValues(func() (objects, error) {
			if _, err := os.Stat(systemOSTreeRepo); err != nil {
				return objects{}, err
			}
			system, err := OSTreeRepo(systemOSTreeRepo, r.Scratch)
			return objects{ctx, system, r.Scratch.Dir}, err
		}),
	}}
}

func (w withObjects) Open(path string) (codec.File, error) {
	f, err := w.base.Files.Open(path)
	name, isObject := objectAt(path)
	if !isObject || !errors.Is(err, fs.ErrNotExist) {
		return f, err
	}
	if system, err := w.system(); err == nil && system.repo.Has(name) {
		return system.open(name)
	}
	stored, err := w.stored()
	if err != nil {
		return nil, err
	}
	return stored.Open("sysroot/ostree/repo/" + path)
}

func (w withObjects) Close() error { return w.base.Close() }

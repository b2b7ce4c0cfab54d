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

// metadataAt returns the commit, dirtree or dirmeta object that a path such as
// objects/XX/REST.dirtree names in a repository.
func metadataAt(path string) (object.Name, bool) {
	rest, found := strings.CutPrefix(path, "objects/")
	name, ok := object.ParseName(strings.Replace(rest, "/", "", 1))
	return name, found && ok && name.Type != object.TypeFile
}

func openMetadata(source *repo.Repo, name object.Name) (codec.File, error) {
	if !source.Has(name) {
		return nil, fs.ErrNotExist
	}
	data, err := source.ReadMetadata(name)
	if err != nil {
		return nil, err
	}
	return codec.NewFile(bytes.NewReader(data), int64(len(data)), io.NopCloser(nil)), nil
}

// withObjects is a base that may lack the ostree objects in its image's layers,
// as a deployment's directory and a commit made by sheaf do. They are named by
// their checksums, so any copy will do.
type withObjects struct {
	base   delta.Base
	stored func() (codec.Files, error) // the old image in the store
	system func() (*repo.Repo, error)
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
		system: sync.OnceValues(func() (*repo.Repo, error) {
			if _, err := os.Stat(systemOSTreeRepo); err != nil {
				return nil, err
			}
			return OSTreeRepo(systemOSTreeRepo, r.Scratch)
		}),
	}}
}

func (w withObjects) Open(path string) (codec.File, error) {
	f, err := w.base.Files.Open(path)
	name, isMetadata := metadataAt(path)
	if !isMetadata || !errors.Is(err, fs.ErrNotExist) {
		return f, err
	}
	if system, err := w.system(); err == nil && system.Has(name) {
		return openMetadata(system, name)
	}
	stored, err := w.stored()
	if err != nil {
		return nil, err
	}
	return stored.Open("sysroot/ostree/repo/" + path)
}

func (w withObjects) Close() error { return w.base.Close() }

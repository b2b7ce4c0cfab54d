package pull

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

// fetchTree fetches what the repository lacks below root: the directories a level
// at a time, then the files. It descends into dirtrees that are there already,
// since a failed pull or fsck may have left them without their content.
func (p *puller) fetchTree(ctx context.Context, root object.Dir) error {
	var files []object.Name
	for level := []object.Dir{root}; len(level) > 0; {
		var names []object.Name
		for _, dir := range level {
			names = append(names, dir.Tree.As(object.TypeDirTree), dir.Meta.As(object.TypeDirMeta))
		}
		names, level = p.unseen(names), nil
		if err := p.fetchAll(ctx, names, nil); err != nil {
			return err
		}
		for _, name := range names {
			if name.Type != object.TypeDirTree {
				continue
			}
			entries, err := p.txn.ReadDirTree(name.Checksum)
			if err != nil {
				return err
			}
			for _, f := range entries.Files {
				files = append(files, f.Checksum.As(object.TypeFile))
			}
			for _, d := range entries.Dirs {
				level = append(level, d.Dir)
			}
		}
	}
	if files = slices.DeleteFunc(p.unseen(files), p.txn.Has); len(files) == 0 {
		return nil
	}
	task := progress.Start(ctx, "fetching objects", 0)
	defer task.Done()
	return p.fetchAll(ctx, files, task)
}

func (p *puller) unseen(names []object.Name) []object.Name {
	return slices.DeleteFunc(names, func(name object.Name) bool { return !p.seen.Add(name) })
}

func (p *puller) fetchAll(ctx context.Context, names []object.Name, task progress.Task) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(connections)
	for _, name := range names {
		if groupCtx.Err() != nil || p.txn.Has(name) {
			continue
		}
		p.result.Objects++
		group.Go(func() error {
			if name.Type == object.TypeFile {
				return missingAs(name, p.fetchFile(groupCtx, name, task))
			}
			data, err := p.fetchMetadata(groupCtx, name)
			if err != nil {
				return err
			}
			return p.txn.Receive(name, data)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return context.Cause(ctx)
}

func missingAs(name object.Name, err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return &repo.DamageError{Object: name, Cause: err}
	}
	return err
}

func (p *puller) fetchMetadata(ctx context.Context, name object.Name) ([]byte, error) {
	data, err := p.content.readAll(ctx, "objects/"+name.Path(true), object.MaxMetadataSize)
	return data, missingAs(name, err)
}

func (p *puller) fetchFile(ctx context.Context, name object.Name, task progress.Task) error {
	store := func(content *repo.Content, err error) error {
		if err != nil {
			return err
		}
		defer content.Close()
		return p.txn.ReceiveFile(ctx, name.Checksum, content.Header, progress.Reader(ctx, task, content))
	}
	if p.unpacked != nil {
		content, err := p.unpacked.OpenFile(name.Checksum)
		if err == nil {
			p.fetched.Add(content.Size)
		}
		return store(content, err)
	}
	return p.content.fetch(ctx, "objects/"+name.Path(true), func(r io.Reader) error {
		err := store(repo.ReadArchived(name.Checksum, r))
		if err == nil {
			// Reading to the end keeps the connection for the next object.
			_, _ = io.CopyN(io.Discard, r, 512)
		}
		return err
	})
}

package commit

import (
	"context"
	"io/fs"

	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// FromRevision commits the tree of an earlier commit in r, which must be the
// repository that is being written. Its files are not read unless they are modified.
func FromRevision(r *repo.Repo, rev string) Source {
	return func(ctx context.Context, b *builder) error {
		_, commit, err := r.ResolveCommit(rev)
		if err != nil {
			return err
		}
		return r.Walk(ctx, repo.Root(commit.Root), func(n repo.Node) error {
			if b.skips(n.Path) {
				return fs.SkipDir
			}
			return at(n.Path, b.addStored(ctx, r, n))
		})
	}
}

func (b *builder) addStored(ctx context.Context, r *repo.Repo, n repo.Node) error {
	if n.IsDir() {
		attrs, err := r.ReadDirMeta(n.Dir.Meta)
		if err != nil {
			return err
		}
		return b.addDir(n.Path, attrs)
	}
	if !b.modifier.changesAttrs() && r.Has(n.File.As(object.TypeFile)) {
		_, err := b.place(n.Path, &node{sum: n.File})
		return err
	}
	return b.addFile(ctx, n.Path, n.Path, func() (object.Checksum, error) {
		content, err := r.OpenFile(n.File)
		if err != nil {
			return object.Checksum{}, err
		}
		defer content.Close()
		return b.writeFile(ctx, content.Header, content)
	})
}

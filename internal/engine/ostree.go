package engine

import (
	"context"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/resolve"
)

// OSTreeRepo opens the repository in dir or, if that is empty, $OSTREE_REPO or the system's.
func (e *Engine) OSTreeRepo(dir string) (*repo.Repo, error) {
	return resolve.OSTreeRepo(dir, e.scratchIn(""))
}

// OSTreeCommit makes a commit, which may have images among its trees.
func (e *Engine) OSTreeCommit(ctx context.Context, target *repo.Repo, req commit.Request, opts OpenOptions) (commit.Committed, error) {
	return commit.Make(ctx, target, req, func(ctx context.Context, ref image.Ref) (*image.Image, image.Scratch, error) {
		r := e.resolver(ctx, opts, filepath.Join(target.Dir(), "config"))
		img, err := r.Read(ctx, ref, resolve.StoreOrFile)
		if err != nil {
			return nil, r.Scratch, err
		}
		return img.Image, r.Scratch, nil
	})
}

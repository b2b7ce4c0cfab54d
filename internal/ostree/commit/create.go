package commit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/gpg"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

// Options describe a commit.
type Options struct {
	// Branch is the ref to move, if any.
	Branch string
	// Parent is a revision, or "none". If empty, it is what Branch names now.
	Parent        string
	Subject, Body string
	Time          time.Time
	Metadata      object.Metadata
	// KeepMetadata lists keys to copy from the parent.
	KeepMetadata []string
	Detached     object.Metadata
	// BindRefs are further refs under which clients may accept the commit.
	BindRefs   []string
	NoBindings bool
	// Bootable records the version of the tree's one kernel.
	Bootable bool
	// SkipIfUnchanged makes the parent the result if it has the same tree.
	SkipIfUnchanged bool
	Modifier        Modifier
	Signers         gpg.Signers
}

// Create commits the overlaid sources. If it fails, the branch has not moved.
func Create(ctx context.Context, r *repo.Repo, opts Options, sources ...Source) (object.Checksum, error) {
	sum, err := create(ctx, r, opts, sources)
	if err != nil {
		return sum, fmt.Errorf("commit: %w", err)
	}
	return sum, nil
}

func create(ctx context.Context, r *repo.Repo, opts Options, sources []Source) (sum object.Checksum, err error) {
	var branch repo.Ref
	if opts.Branch != "" {
		if branch, err = repo.ParseRef(opts.Branch); err != nil {
			return sum, err
		}
	}
	txn, err := r.Begin(ctx)
	if err != nil {
		return sum, err
	}
	defer txn.Close()
	c := object.Commit{Subject: opts.Subject, Body: opts.Body, Time: opts.Time}
	if c.Parent, err = parentOf(r, branch, opts.Parent); err != nil {
		return sum, err
	}
	if c.Metadata, err = metadataOf(r, c.Parent, opts); err != nil {
		return sum, err
	}
	if c.Root, err = BuildTree(ctx, txn, opts.Modifier, sources...); err != nil {
		return sum, err
	}
	if txn.Copied() {
		progress.Infof(ctx, "files were copied: %s cannot share extents with the store", r.Dir())
	}
	if parent, err := r.ReadCommit(c.Parent); opts.SkipIfUnchanged && err == nil && parent.Root == c.Root {
		return c.Parent, txn.Commit(ctx) // it may have put back lost objects
	}
	if opts.Bootable {
		if c.Metadata, err = markBootable(txn.Repo, c); err != nil {
			return sum, err
		}
	}
	if sum, err = writeSigned(ctx, txn, c, opts); err != nil {
		return sum, err
	}
	if opts.Branch != "" {
		txn.SetRef(branch, sum)
	}
	return sum, txn.Commit(ctx)
}

func parentOf(r *repo.Repo, branch repo.Ref, rev string) (object.Checksum, error) {
	switch {
	case rev == "none", rev == "" && branch.Name == "":
		return object.Checksum{}, nil
	case rev == "":
		return r.ReadRef(branch)
	}
	return r.Resolve(rev)
}

// metadataOf puts the keys in the order that ostree does.
func metadataOf(r *repo.Repo, parent object.Checksum, opts Options) (object.Metadata, error) {
	m := slices.Clone(opts.Metadata)
	for _, key := range opts.KeepMetadata {
		if parent.IsZero() {
			return nil, errors.New("there is no parent to keep metadata from")
		}
		old, err := r.ReadCommit(parent)
		if err != nil {
			return nil, err
		}
		value, ok := old.Metadata.Lookup(key)
		if !ok {
			return nil, fmt.Errorf("the parent %s has no metadata key %q", parent, key)
		}
		m = append(m, object.Item{Key: key, Value: value})
	}
	if opts.NoBindings {
		return m, nil
	}
	refs := slices.DeleteFunc(append(slices.Clone(opts.BindRefs), opts.Branch), func(ref string) bool { return ref == "" })
	slices.Sort(refs)
	m = append(m, object.Item{Key: object.KeyRefBinding, Value: gvariant.Strings(refs)})
	if id := r.CollectionID(); id != "" {
		m = append(m, object.Item{Key: object.KeyCollectionBinding, Value: gvariant.String(id)})
	}
	return m, nil
}

func writeSigned(ctx context.Context, txn *repo.Txn, c object.Commit, opts Options) (sum object.Checksum, err error) {
	data, err := c.Encode()
	if err != nil {
		return sum, err
	}
	if sum, err = txn.WriteMetadata(object.TypeCommit, data); err != nil {
		return sum, err
	}
	// The same commit may exist already, with signatures that must not be lost.
	detached, err := txn.ReadDetached(sum)
	if err != nil {
		return sum, err
	}
	for _, item := range opts.Detached {
		detached = detached.With(item.Key, item.Value)
	}
	detached, err = opts.Signers.Sign(ctx, data, detached)
	txn.SetDetached(sum, detached)
	return sum, err
}

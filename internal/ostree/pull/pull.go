// Package pull fetches commits from an ostree repository on a static HTTP server
// or in a directory. It checks a commit's signature before it fetches anything
// that the commit names, checks every object against its name, and moves no ref
// until all of them are durable.
package pull

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

// Options say what to pull.
type Options struct {
	Remote string
	// Refs are each BRANCH, BRANCH@CHECKSUM or CHECKSUM. Without any, the remote's
	// configured branches are pulled or, for a mirror, all in its summary.
	Refs []string
	// URL overrides the remote's.
	URL string
	// Depth is how many parents to pull too; all if negative.
	Depth int
	// Mirror writes local refs in place of REMOTE:BRANCH.
	Mirror                       bool
	DisableDeltas, RequireDeltas bool
	// TimestampCheck refuses a commit that is older than the one it would replace.
	TimestampCheck bool
	// Retries is how often a failed transfer is tried again.
	Retries int
}

// Result says what a pull did.
type Result struct {
	Refs    []repo.Branch    `json:"refs"`
	Deltas  []object.DeltaID `json:"static_deltas"`
	Objects int64            `json:"objects_fetched"` // one by one
	Bytes   int64            `json:"bytes_fetched"`
}

type puller struct {
	*origin
	opts   Options
	txn    *repo.Txn
	result Result
	seen   repo.Set
}

// Run pulls into r. If it fails, no ref has moved, and the objects that did
// arrive are kept for the next try.
func Run(ctx context.Context, r *repo.Repo, opts Options) (Result, error) {
	p := puller{origin: &origin{}, opts: opts, seen: repo.Set{}, result: Result{Refs: []repo.Branch{}, Deltas: []object.DeltaID{}}}
	defer p.close()
	if err := p.run(ctx, r); err != nil {
		return Result{}, fmt.Errorf("pull from %s: %w", opts.Remote, err)
	}
	p.result.Bytes = p.fetched.Load()
	return p.result, nil
}

func (p *puller) run(ctx context.Context, r *repo.Repo) (err error) {
	if p.Remote, err = r.Remote(p.opts.Remote); err != nil {
		return err
	}
	if err := p.open(ctx, r, p.opts); err != nil {
		return err
	}
	specs := p.specs()
	if len(specs) == 0 {
		return errors.New("name a branch; the remote has none configured")
	}
	if p.txn, err = r.Begin(ctx); err != nil {
		return err
	}
	defer p.txn.Close()
	for _, spec := range specs {
		if err := p.pullSpec(ctx, spec); err != nil {
			if ctx.Err() == nil && !disk.IsFull(err) {
				_ = p.txn.Salvage(ctx) // it only spares the next try some work
			}
			return err
		}
	}
	return p.txn.Commit(ctx)
}

func (p *puller) specs() []string {
	specs := p.opts.Refs
	if len(specs) == 0 {
		specs = p.Branches()
	}
	if len(specs) == 0 && p.opts.Mirror && p.summary != nil {
		for _, ref := range p.summary.Refs {
			specs = append(specs, ref.Name)
		}
	}
	return specs
}

func (p *puller) pullSpec(ctx context.Context, spec string) error {
	req, err := p.resolve(ctx, spec)
	if err != nil {
		return err
	}
	commit, err := p.fetchCommit(ctx, req.commit)
	if err != nil {
		return err
	}
	var current object.Checksum
	if req.branch != "" {
		ref := repo.Ref{Remote: p.Name, Name: req.branch}
		if p.opts.Mirror {
			ref.Remote = ""
		}
		current, _ = p.txn.ReadRef(ref) // an unreadable one is about to be mended
		if err := p.checkSuits(commit, req.branch, current); err != nil {
			return fmt.Errorf("commit %s: %w", req.commit, err)
		}
		p.txn.SetRef(ref, req.commit)
		p.result.Refs = append(p.result.Refs, repo.Branch{Ref: ref, Commit: req.commit})
	}
	if err := p.tryDelta(ctx, current, req.commit); err != nil {
		return err
	}
	return p.fetchHistory(ctx, commit)
}

// fetchHistory completes a commit's tree, and those of the parents that are
// wanted and that the remote still has.
func (p *puller) fetchHistory(ctx context.Context, commit object.Commit) (err error) {
	for depth := 0; ; depth++ {
		if err := p.fetchTree(ctx, commit.Root); err != nil || depth == p.opts.Depth || commit.Parent.IsZero() {
			return err
		}
		parent := commit.Parent
		if commit, err = p.fetchCommit(ctx, parent); errors.Is(err, fs.ErrNotExist) {
			progress.Infof(ctx, "the remote's history ends before %s", parent)
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (p *puller) fetchCommit(ctx context.Context, sum object.Checksum) (commit object.Commit, err error) {
	name := sum.As(object.TypeCommit)
	data, err := p.txn.ReadMetadata(name)
	if err != nil {
		if data, err = p.fetchMetadata(ctx, name); err != nil {
			return commit, err
		}
	}
	if err := p.txn.Receive(name, data); err != nil {
		return commit, err
	}
	detached, err := readDictionary(ctx, p.content, "objects/"+sum.As(object.TypeCommitMeta).Path(true))
	if err == nil && p.verifyCommits {
		err = p.verify(data, detached)
	}
	if err != nil {
		return commit, fmt.Errorf("commit %s: %w", sum, err)
	}
	p.txn.SetDetached(sum, detached)
	return object.DecodeCommit(data)
}

// checkSuits stops a server from passing off one signed commit as another.
func (p *puller) checkSuits(commit object.Commit, branch string, current object.Checksum) error {
	if bound, ok := commit.Metadata.Get(object.KeyRefBinding, "as"); ok {
		if !slices.ContainsFunc(slices.Collect(bound.Elements()), func(v gvariant.Value) bool { return v.Str() == branch }) {
			return fmt.Errorf("it is bound to the refs %s, not to %q", bound, branch)
		}
	}
	if want, got := p.Option("collection-id"), commit.Metadata.Text(object.KeyCollectionBinding); want != "" && got != want {
		return fmt.Errorf("it is bound to the collection %q, not to %q", got, want)
	}
	if old, err := p.txn.ReadCommit(current); p.opts.TimestampCheck && err == nil && commit.Time.Before(old.Time) {
		return fmt.Errorf("it is older than %s, which the ref names now", current)
	}
	return nil
}

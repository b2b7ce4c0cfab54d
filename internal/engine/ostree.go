package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/bootc"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/ostree/staticdelta"
)

// openOSTreeImage opens ostree:REPO:REV. REV may have a remote and so a colon,
// and REPO may be empty.
func (e *Engine) openOSTreeImage(ctx context.Context, ref image.Ref, opts OpenOptions) (*image.Image, error) {
	dir, rev, found := strings.Cut(ref.Location, ":")
	if !found || rev == "" {
		return nil, errors.New("write it as ostree:REPO:REF")
	}
	r, err := e.OSTreeRepo(dir)
	if err != nil {
		return nil, err
	}
	img, err := bootc.Image(ctx, r, rev, cmp.Or(opts.Scratch.Dir, e.Scratch(ctx, "").Dir))
	if err != nil {
		return nil, err
	}
	if branch, err := repo.ParseRef(rev); err == nil && !object.IsHex(rev) && image.CheckName(branch.Name) == nil {
		img.Names = []string{branch.Name}
	}
	return img, nil
}

func ostreeDir(dir string) (string, error) {
	if dir = cmp.Or(dir, os.Getenv("OSTREE_REPO")); dir != "" {
		return dir, nil
	}
	for _, system := range repo.SystemPaths {
		if _, err := os.Stat(system); err == nil {
			return system, nil
		}
	}
	return "", errors.New("find ostree repository: this system has none; name one with --repo or $OSTREE_REPO")
}

// OSTreeRepo opens the repository in dir or, if that is empty, $OSTREE_REPO or the system's.
func (e *Engine) OSTreeRepo(dir string) (*repo.Repo, error) {
	dir, err := ostreeDir(dir)
	if err != nil {
		return nil, err
	}
	r, err := repo.Open(dir)
	if err == nil {
		r.Jobs, r.Reserve = repo.Jobs(e.Settings.Jobs), int64(e.Settings.MinFreeSpace)
	}
	return r, err
}

// OSTreeInit makes the repository that OSTreeRepo would open.
func (e *Engine) OSTreeInit(dir string, mode repo.Mode) (*repo.Repo, error) {
	dir, err := ostreeDir(dir)
	if err != nil {
		return nil, err
	}
	return repo.Init(dir, mode)
}

// OSTreeTreeKinds are the ways to name a tree to commit, as KIND=WHAT.
var OSTreeTreeKinds = []string{"dir", "tar", "ref", "image"}

// OSTreeCommitOptions describe a commit and what goes into it.
type OSTreeCommitOptions struct {
	commit.Options
	// Trees are overlaid in order.
	Trees          []string
	TarMakeParents bool
	Open           OpenOptions
}

// OSTreeCommitted is the result of OSTreeCommit.
type OSTreeCommitted struct {
	Commit object.Checksum `json:"commit"`
}

// OSTreeCommit commits directories, tars, earlier commits and images. A zero
// Time means $SOURCE_DATE_EPOCH, or else now.
func (e *Engine) OSTreeCommit(ctx context.Context, r *repo.Repo, opts OSTreeCommitOptions) (OSTreeCommitted, error) {
	if opts.Time.IsZero() {
		var err error
		if opts.Time, err = commitTime(); err != nil {
			return OSTreeCommitted{}, err
		}
	}
	var sources []commit.Source
	for _, spec := range opts.Trees {
		source, input, err := e.openTree(ctx, r, spec, opts)
		if err != nil {
			return OSTreeCommitted{}, fmt.Errorf("commit: %w", err)
		}
		if sources = append(sources, source); input != nil {
			defer input.Close()
		}
	}
	sum, err := commit.Create(ctx, r, opts.Options, sources...)
	return OSTreeCommitted{sum}, err
}

func commitTime() (time.Time, error) {
	epoch := os.Getenv("SOURCE_DATE_EPOCH")
	if epoch == "" {
		return time.Now(), nil
	}
	t, err := ParseEpoch(epoch)
	if err != nil {
		return time.Time{}, fmt.Errorf("read $SOURCE_DATE_EPOCH: %q is not a number of seconds", epoch)
	}
	return t, nil
}

// ParseEpoch reads the time of a commit as seconds since 1970.
func ParseEpoch(digits string) (time.Time, error) {
	seconds, err := strconv.ParseUint(digits, 10, 37)
	return time.Unix(int64(seconds), 0), err
}

func (e *Engine) openTree(ctx context.Context, r *repo.Repo, spec string, opts OSTreeCommitOptions) (commit.Source, io.Closer, error) {
	switch kind, what, _ := strings.Cut(spec, "="); {
	case kind == "dir":
		return commit.FromDir(what), nil, nil
	case kind == "ref":
		return commit.FromRevision(r, what), nil, nil
	case kind == "tar" && what == "-":
		return commit.FromTar(os.Stdin, opts.TarMakeParents), nil, nil
	case kind == "tar":
		f, err := os.Open(what)
		return commit.FromTar(f, opts.TarMakeParents), f, err
	default:
		opts.Open.Scratch = e.scratchIn(r.Dir())
		img, err := e.OpenImage(ctx, what, opts.Open)
		if err != nil {
			return nil, nil, err
		}
		t, err := img.Tree(ctx, opts.Open.Scratch)
		if err == nil {
			err = commit.CheckPool(ctx, t, r.Jobs)
		}
		if err != nil {
			return nil, nil, errors.Join(err, img.Close())
		}
		return commit.FromImage(img.String(), t), img, nil
	}
}

// OSTreeDeltaOptions say which static delta to make.
type OSTreeDeltaOptions struct {
	staticdelta.Options
	// From is To's parent if it is empty, unless Empty asks for a delta from nothing.
	From, To    string
	Empty       bool
	IfNotExists bool
}

// OSTreeDelta makes a static delta. The result has no size if it was left as it was.
func OSTreeDelta(ctx context.Context, r *repo.Repo, opts OSTreeDeltaOptions) (result staticdelta.Result, err error) {
	if result.To, err = r.Resolve(opts.To); err != nil {
		return result, err
	}
	if !opts.Empty {
		if result.From, err = r.Resolve(cmp.Or(opts.From, opts.To+"^")); err != nil {
			return result, fmt.Errorf("%w; choose the start with --from or --empty", err)
		}
	}
	if deltas, err := r.Deltas(); opts.IfNotExists && (err != nil || slices.Contains(deltas, result.DeltaID)) {
		return result, err
	}
	return staticdelta.Generate(ctx, r, result.DeltaID, opts.Options)
}

package repo

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"strings"

	"github.com/sheaf/sheaf/internal/ostree/object"
)

// Resolve turns a revision into a commit's checksum. A revision is a checksum,
// the start of one, or a ref, with a ^ for each step to a parent. As in ostree,
// a name that no local ref has is looked for among the remotes.
func (r *Repo) Resolve(rev string) (object.Checksum, error) {
	base := strings.TrimRight(rev, "^")
	sum, err := r.resolveBase(base)
	for steps := len(rev) - len(base); err == nil && steps > 0; steps-- {
		var commit object.Commit
		if commit, err = r.ReadCommit(sum); err == nil && commit.Parent.IsZero() {
			err = fmt.Errorf("commit %s has no parent", sum)
		}
		sum = commit.Parent
	}
	if err != nil {
		return object.Checksum{}, fmt.Errorf("resolve %q: %w", rev, err)
	}
	return sum, nil
}

// ResolveCommit resolves a revision and reads the commit.
func (r *Repo) ResolveCommit(rev string) (object.Checksum, object.Commit, error) {
	sum, err := r.Resolve(rev)
	if err != nil {
		return sum, object.Commit{}, err
	}
	commit, err := r.ReadCommit(sum)
	return sum, commit, err
}

func (r *Repo) resolveBase(rev string) (object.Checksum, error) {
	if sum, err := object.ParseChecksum(rev); err == nil {
		return sum, nil
	}
	ref, err := ParseRef(rev)
	if err != nil {
		return object.Checksum{}, err
	}
	// A ref goes before a short checksum, so that a new commit cannot change what a name means.
	candidates := []string{ref.file()}
	if ref.Remote == "" {
		candidates = append(candidates, "refs/remotes/"+ref.Name)
		remotes, _ := r.list("refs/remotes")
		for _, remote := range remotes {
			candidates = append(candidates, Ref{remote.Name(), ref.Name}.file())
		}
	}
	for _, file := range candidates {
		if sum, err := r.readRefFile(file); err != nil || !sum.IsZero() {
			return sum, err
		}
	}
	return r.complete(rev)
}

func (r *Repo) complete(prefix string) (found object.Checksum, err error) {
	if object.IsHex(prefix) {
		for name, err := range r.Objects(prefix[:min(2, len(prefix))]) {
			switch {
			case err != nil:
				return found, err
			case name.Type != object.TypeCommit || !strings.HasPrefix(name.Checksum.String(), prefix):
			case !found.IsZero():
				return found, fmt.Errorf("both %s and %s start so; give more digits", found, name.Checksum)
			default:
				found = name.Checksum
			}
		}
	}
	if found.IsZero() {
		return found, errors.New("no such ref or commit; sheaf ostree refs lists the refs")
	}
	return found, nil
}

// Revision is a commit and its checksum.
type Revision struct {
	Checksum object.Checksum
	object.Commit
}

// History yields a commit and its ancestors, as far back as the repository has them.
func (r *Repo) History(head object.Checksum) iter.Seq2[Revision, error] {
	return func(yield func(Revision, error) bool) {
		for sum := head; !sum.IsZero(); {
			commit, err := r.ReadCommit(sum)
			if sum != head && errors.Is(err, fs.ErrNotExist) || !yield(Revision{sum, commit}, err) || err != nil {
				return
			}
			sum = commit.Parent
		}
	}
}

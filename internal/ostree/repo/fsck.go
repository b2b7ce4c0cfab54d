package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/progress"
)

// Problem is one thing that Fsck found wrong.
type Problem struct {
	Message string            `json:"message"`
	Object  *object.Name      `json:"object,omitempty"`
	Commits []object.Checksum `json:"commits,omitempty"` // that need the object
}

// FsckReport is the result of Fsck.
type FsckReport struct {
	Objects  int               `json:"objects"`
	Commits  int               `json:"commits"`
	Partial  []object.Checksum `json:"partial"` // commits that were only pulled in part
	Problems []Problem         `json:"problems"`
}

// CheckObject reads a whole object. It returns a DamageError if that is missing or corrupt.
func (r *Repo) CheckObject(ctx context.Context, name object.Name) error {
	if name.Type != object.TypeFile {
		_, err := readAs(r, name, func(data []byte) ([]byte, error) { return data, object.Check(name.Type, data) })
		return err
	}
	content, err := r.OpenFile(name.Checksum)
	if err != nil {
		return err
	}
	defer content.Close()
	_, err = Copy(io.Discard, progress.Reader(ctx, nil, content))
	return err
}

// CheckObjects reads many objects at once, and returns the damaged ones.
func (r *Repo) CheckObjects(ctx context.Context, names Set) (map[object.Name]*DamageError, error) {
	var mu sync.Mutex
	damaged := map[object.Name]*DamageError{}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(r.Workers())
	for name := range names {
		if groupCtx.Err() != nil {
			break
		}
		group.Go(func() error {
			err := r.CheckObject(groupCtx, name)
			if damage, ok := errors.AsType[*DamageError](err); ok {
				mu.Lock()
				defer mu.Unlock()
				damaged[name], err = damage, nil
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return damaged, context.Cause(ctx)
}

// Fsck checks every object against its name, and that every ref and commit has
// what it needs. With deleteCorrupt it removes corrupt objects and marks their
// commits as partial, so that a pull or a commit puts them back.
func (r *Repo) Fsck(ctx context.Context, deleteCorrupt bool) (FsckReport, error) {
	take := r.LockForReading
	if deleteCorrupt {
		take = func(ctx context.Context) (*disk.Lock, error) { return r.Lock(ctx, disk.Exclusive) }
	}
	lock, err := take(ctx)
	if err != nil {
		return FsckReport{}, fmt.Errorf("check %s: %w", r.dir, err)
	}
	defer lock.Unlock()
	c := checker{Repo: r, report: FsckReport{Partial: []object.Checksum{}, Problems: []Problem{}}, needed: map[object.Name][]object.Checksum{}}
	if err = c.run(ctx); err == nil && deleteCorrupt {
		err = c.deleteCorrupt()
	}
	if err != nil {
		return c.report, fmt.Errorf("check %s: %w", r.dir, err)
	}
	return c.report, nil
}

type checker struct {
	*Repo
	report  FsckReport
	damaged map[object.Name]*DamageError
	needed  map[object.Name][]object.Checksum // the commits that need each damaged object
}

func (c *checker) run(ctx context.Context) (err error) {
	defer progress.Start(ctx, "checking objects", 0).Done()
	present := Set{}
	for name, err := range c.Objects("") {
		if err != nil {
			return err
		}
		present.Add(name)
	}
	c.report.Objects = len(present)
	if c.damaged, err = c.CheckObjects(ctx, present); err != nil {
		return err
	}
	for _, name := range sortedNames(present) {
		if name.Type == object.TypeCommit {
			if err := c.checkCommit(ctx, name.Checksum, present); err != nil {
				return err
			}
		}
	}
	for _, name := range sortedNames(c.damaged) {
		c.report.Problems = append(c.report.Problems, Problem{c.damaged[name].Error(), &name, c.needed[name]})
	}
	return c.checkRefs()
}

func sortedNames[M ~map[object.Name]V, V any](m M) []object.Name {
	return slices.SortedFunc(maps.Keys(m), func(a, b object.Name) int {
		return cmp.Or(a.Checksum.Compare(b.Checksum), cmp.Compare(a.Type, b.Type))
	})
}

// fsckMark is what ostree writes in the marker of a commit that lost objects to fsck.
const fsckMark = "f"

func (c *checker) checkCommit(ctx context.Context, sum object.Checksum, present Set) error {
	c.report.Commits++
	if c.damaged[sum.As(object.TypeCommit)] != nil {
		return nil
	}
	commit, err := c.ReadCommit(sum)
	if err != nil {
		return err
	}
	// A commit that was pulled in part may lack objects; one that fsck emptied may not.
	mark, err := c.ReadFile(partialMarker(sum), 16)
	mayLack := err == nil && !strings.HasPrefix(string(mark), fsckMark)
	if mayLack {
		c.report.Partial = append(c.report.Partial, sum)
	}
	objects := Set{}
	if err := c.Mark(ctx, commit.Root, objects, IsDamage); err != nil {
		return err
	}
	for name := range objects {
		if !present.Has(name) && !mayLack && !c.Has(name) {
			c.damaged[name] = &DamageError{name, fs.ErrNotExist}
		}
		if c.damaged[name] != nil {
			c.needed[name] = append(c.needed[name], sum)
		}
	}
	return nil
}

// IsDamage reports whether err is about a missing or corrupt object.
func IsDamage(err error) bool {
	_, ok := errors.AsType[*DamageError](err)
	return ok
}

func (c *checker) checkRefs() error {
	refs, err := c.RefNames()
	for _, ref := range refs {
		commit, err := c.ReadRef(ref)
		if name := commit.As(object.TypeCommit); err != nil {
			c.report.Problems = append(c.report.Problems, Problem{Message: err.Error()})
		} else if !commit.IsZero() && !c.Has(name) {
			c.report.Problems = append(c.report.Problems, Problem{Message: fmt.Sprintf("ref %s: object %s is missing", ref, name), Object: &name})
		}
	}
	return err
}

func (c *checker) deleteCorrupt() error {
	for _, name := range sortedNames(c.damaged) {
		if err := c.discard(name, c.needed[name]); err != nil {
			return err
		}
	}
	return nil
}

// discard removes a damaged object, having marked as partial the commits that need it.
func (r *Repo) discard(name object.Name, neededBy []object.Checksum) error {
	for _, commit := range neededBy {
		if !r.IsPartial(commit) {
			if err := r.writeFile(partialMarker(commit), []byte(fsckMark)); err != nil {
				return err
			}
		}
	}
	return r.deleteObject(name)
}

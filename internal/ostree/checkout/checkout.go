// Package checkout writes a commit out as a directory: a farm of hardlinks into
// the repository where its mode allows that, and copies elsewhere.
//
// The tree is built under a private name and renamed when it is whole. Nothing is
// created but in a directory that this package has just made, so no symlink in a
// commit can lead a write elsewhere.
package checkout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/inode"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

// Options say what to check out, and how.
type Options struct {
	// Subpath is the part of the commit to write; all of it if empty.
	Subpath string
	// UserMode leaves out owners, xattrs, and the setuid and setgid bits of files.
	UserMode         bool
	ForceCopy        bool
	RequireHardlinks bool
}

// Run writes a revision to dest, which must not exist. Every object is checked.
func Run(ctx context.Context, r *repo.Repo, rev, dest string, opts Options) error {
	if err := run(ctx, r, rev, filepath.Clean(dest), opts); err != nil {
		return fmt.Errorf("check out %s to %s: %w", rev, dest, err)
	}
	return nil
}

var errExists = errors.New("it exists; remove it or choose another destination")

func run(ctx context.Context, r *repo.Repo, rev, dest string, opts Options) error {
	w := writer{repo: r, Options: opts, temp: disk.TempName(dest), guard: disk.NewGuard(filepath.Dir(dest), r.Reserve)}
	w.link = !opts.ForceCopy && r.Mode() != repo.Archive && opts.UserMode == (r.Mode() == repo.BareUser)
	if opts.RequireHardlinks && !w.link {
		return errors.New("hardlinks need a bare repository, or a bare-user one and -U")
	}
	if _, err := os.Lstat(dest); err == nil {
		return errExists
	}
	lock, err := r.LockForReading(ctx)
	if err != nil {
		return err
	}
	defer lock.Unlock()
	_, commit, err := r.ResolveCommit(rev)
	if err != nil {
		return err
	}
	start, err := r.Lookup(commit.Root, opts.Subpath)
	if err != nil {
		return err
	}
	if err = w.writeTree(ctx, start); err == nil {
		err = publish(w.temp, dest)
	}
	if err != nil {
		w.discard()
	}
	return err
}

func publish(temp, dest string) error {
	parent := filepath.Dir(dest)
	if err := disk.SyncFS(parent); err != nil {
		return err
	}
	if err := disk.RenameNew(temp, dest); errors.Is(err, fs.ErrExist) {
		return errExists
	} else if err != nil {
		return err
	}
	return disk.SyncDir(parent)
}

type writer struct {
	Options
	repo  *repo.Repo
	link  bool
	temp  string
	guard *disk.Guard
	task  progress.Task
	dirs  []placedDir // parents first
}

type placedDir struct {
	path string
	node repo.Node
}

func (w *writer) writeTree(ctx context.Context, start repo.Node) error {
	w.task = progress.Start(ctx, "checking out", 0)
	defer w.task.Done()
	top := start.Path
	if !start.IsDir() {
		// As in ostree, the destination is a directory even for one file.
		top = path.Dir(top)
		if err := disk.Mkdir(w.temp, 0o755); err != nil {
			return err
		}
	}
	workers, workCtx := errgroup.WithContext(ctx)
	workers.SetLimit(2 * w.repo.Workers())
	err := w.repo.Walk(workCtx, start, func(n repo.Node) error {
		if err := w.guard.SpendEntry(); err != nil {
			return err
		}
		target := filepath.Join(w.temp, strings.TrimPrefix(n.Path, top))
		if n.IsDir() {
			w.dirs = append(w.dirs, placedDir{target, n})
			return disk.Mkdir(target, 0o700)
		}
		workers.Go(func() error { return at(n, w.writeFile(workCtx, n.File, target)) })
		return nil
	})
	if err := cmp.Or(workers.Wait(), err); err != nil {
		return err
	}
	// Children first: until the top has its mode, nobody else can reach in.
	for _, d := range slices.Backward(w.dirs) {
		if err := w.finishDir(d); err != nil {
			return at(d.node, err)
		}
	}
	return nil
}

func at(n repo.Node, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%q: %w", n.Path, err)
}

func (w *writer) finishDir(d placedDir) error {
	attrs, err := w.repo.ReadDirMeta(d.node.Dir.Meta)
	if err != nil {
		return err
	}
	f, err := disk.Open(d.path)
	if err != nil {
		return err
	}
	defer f.Close()
	return w.apply(f, attrs)
}

func (w *writer) apply(f *os.File, a object.Attrs) error {
	switch {
	case !w.UserMode:
		return inode.Apply(f, a)
	case !a.IsDir():
		a.Mode &^= syscall.S_ISUID | syscall.S_ISGID
	}
	return inode.ApplyUnowned(f, object.Attrs{Mode: a.Mode})
}

func (w *writer) discard() {
	for _, d := range w.dirs {
		_ = os.Chmod(d.path, 0o700) // a read-only directory would keep its files
	}
	_ = disk.RemoveAll(w.temp)
}

func (w *writer) writeFile(ctx context.Context, sum object.Checksum, target string) error {
	content, err := w.repo.OpenFile(sum)
	if err != nil {
		return err
	}
	defer content.Close()
	checked := progress.Reader(ctx, w.task, content)
	if content.IsSymlink() {
		return w.writeSymlink(content.Header, target)
	}
	if content.File() == nil {
		return w.create(target, content.Attrs, func(f *disk.File) error {
			_, err := repo.Copy(w.guard.Writer(f), checked)
			return err
		})
	}
	if _, err := repo.Copy(io.Discard, checked); err != nil {
		return err
	}
	// Empty files are copied, as ostree does: there are enough to run out of links.
	if w.link && content.Size > 0 {
		if err := disk.Link(content.File().Name(), target); w.RequireHardlinks || !cannotLink(err) {
			return err
		}
	}
	return w.create(target, content.Attrs, func(f *disk.File) error {
		_, err := f.CloneOrCopy(content.File(), w.guard)
		return err
	})
}

func cannotLink(err error) bool {
	return errors.Is(err, syscall.EXDEV) || errors.Is(err, syscall.EMLINK) || errors.Is(err, syscall.EPERM)
}

func (w *writer) create(target string, attrs object.Attrs, fill func(*disk.File) error) error {
	f, err := disk.Create(target, 0o600)
	if err != nil {
		return err
	}
	if err = fill(f); err == nil {
		err = w.apply(f.File, attrs)
	}
	return errors.Join(err, f.Close())
}

func (w *writer) writeSymlink(h object.Header, target string) error {
	if err := disk.Symlink(h.Target, target); err != nil {
		return err
	}
	if w.UserMode {
		return inode.ApplyToSymlink(target, nil)
	}
	return inode.ApplyToSymlink(target, &h.Attrs)
}

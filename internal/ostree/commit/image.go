package commit

import (
	"context"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/inode"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// FromImage commits an image's filesystem, by reflink where its files are in the
// pool. What ostree cannot store is left out, with a warning.
func FromImage(name string, t *tree.Tree) Source {
	return func(ctx context.Context, b *builder) error {
		w := imageWalk{b, map[string][]string{}}
		err := w.add(ctx, "/", t.Root)
		for _, why := range slices.Sorted(maps.Keys(w.leftOut)) {
			paths, more := w.leftOut[why], ""
			if len(paths) > maxNamed {
				paths, more = paths[:maxNamed], fmt.Sprintf(" and %d more", len(paths)-maxNamed)
			}
			progress.Warnf(ctx, "%s: %s; left out %s%s", name, why, strings.Join(paths, ", "), more)
		}
		return err
	}
}

// CheckPool reads the files of t that are in the pool, which verifies them.
// FromImage does not, and the checksums that it computes would vouch for any damage.
func CheckPool(ctx context.Context, t *tree.Tree, jobs repo.Jobs) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(jobs.Workers())
	for p, n := range t.Walk() {
		if _, pooled := n.Body.(tree.Object); !pooled {
			continue
		}
		group.Go(func() error { return at("/"+p, tree.Copy(ctx, io.Discard, n.Body)) })
	}
	return group.Wait()
}

// maxNamed is how many files one warning names.
const maxNamed = 10

type imageWalk struct {
	*builder
	leftOut map[string][]string // by reason
}

func (w imageWalk) skip(what, why string) { w.leftOut[why] = append(w.leftOut[why], what) }

func (w imageWalk) add(ctx context.Context, p string, n *tree.Inode) error {
	if w.skips(p) {
		return nil
	}
	if why := unstorable(p, n); why != "" {
		w.skip(strconv.Quote(p), why)
		return nil
	}
	h := object.Header{Attrs: w.attrs(p, n), Target: n.Target, Size: n.Size()}
	if !n.IsDir() {
		return at(p, w.addFile(ctx, p, p, func() (object.Checksum, error) { return w.writeBody(ctx, h, n.Body) }))
	}
	if err := w.addDir(p, h.Attrs); err != nil {
		return at(p, err)
	}
	for _, name := range n.Names() {
		if err := w.add(ctx, path.Join(p, name), n.Children[name]); err != nil {
			return err
		}
	}
	return nil
}

func unstorable(p string, n *tree.Inode) string {
	switch {
	case !n.IsDir() && !n.IsRegular() && n.Mode.Type() != tree.Symlink:
		return inode.ErrSpecial.Error()
	case !gvariant.ValidString(p):
		return "ostree cannot store names that are not UTF-8"
	case !gvariant.ValidString(n.Target):
		return "ostree cannot store symlink targets that are not UTF-8"
	}
	return ""
}

// attrs leaves out the xattrs that a bare repository could not hold, in every
// mode, so that an image has one checksum.
func (w imageWalk) attrs(p string, n *tree.Inode) object.Attrs {
	a := object.Attrs{UID: n.UID, GID: n.GID, Mode: uint32(n.Mode)}
	allowed := []string{"security.", "trusted.", "user.", "system.posix_acl_"}
	if n.Mode.Type() == tree.Symlink {
		a.Mode, allowed = symlinkMode, allowed[:2]
	}
	for _, x := range n.Xattrs {
		if x.Value != "" && slices.ContainsFunc(allowed, func(prefix string) bool { return strings.HasPrefix(x.Name, prefix) }) {
			a.Xattrs = append(a.Xattrs, object.Xattr{Name: x.Name, Value: []byte(x.Value)})
		} else {
			w.skip(fmt.Sprintf("%q of %q", x.Name, p), "ostree cannot store xattrs that are empty or that Linux cannot set")
		}
	}
	return a
}

func (b *builder) writeBody(ctx context.Context, h object.Header, body tree.Body) (object.Checksum, error) {
	if body == nil {
		return b.writeFile(ctx, h, nil)
	}
	if pooled, ok := body.(tree.Object); ok {
		f, err := disk.Open(pooled.Path())
		if err != nil {
			return object.Checksum{}, err
		}
		defer f.Close()
		defer b.task.Add(h.Size)
		h.Attrs = b.modifier.apply(h.Attrs)
		return b.sink.CloneFile(ctx, h, f)
	}
	f, err := body.Open()
	if err != nil {
		return object.Checksum{}, err
	}
	defer f.Close()
	return b.writeFile(ctx, h, f)
}

package tree

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/sheaf/sheaf/internal/progress"
)

// Change is a path at which two trees differ.
type Change struct {
	Path string
	// Old is nil if the path was added, and New if it was removed.
	Old, New *Inode
	// What differs, if both are there: type, content, target, device, mode,
	// owner, xattrs, mtime.
	What []string
}

// Diff lists the differences between two trees in Walk order, counting
// modification times only if mtime is set.
func Diff(ctx context.Context, before, after *Tree, mtime bool) ([]Change, error) {
	d := differ{mtime: mtime, buffers: [2][]byte{make([]byte, 64<<10), make([]byte, 64<<10)}}
	err := d.compare(ctx, "", before.Root, after.Root)
	return d.changes, err
}

type differ struct {
	mtime   bool
	buffers [2][]byte
	changes []Change
}

func (d *differ) compare(ctx context.Context, p string, a, b *Inode) error {
	var what []string
	if a != nil && b != nil {
		var err error
		if what, err = d.differences(ctx, a, b); err != nil {
			return fmt.Errorf("%q: %w", p, err)
		}
	}
	if a == nil || b == nil || len(what) > 0 {
		d.changes = append(d.changes, Change{p, a, b, what})
	}
	a, b = cmp.Or(a, &Inode{}), cmp.Or(b, &Inode{})
	for _, name := range slices.Compact(slices.Sorted(slices.Values(append(a.Names(), b.Names()...)))) {
		if err := d.compare(ctx, join(p, name), a.Children[name], b.Children[name]); err != nil {
			return err
		}
	}
	return nil
}

func (d *differ) differences(ctx context.Context, a, b *Inode) (what []string, err error) {
	if a.Mode.Type() != b.Mode.Type() {
		return []string{"type"}, nil
	}
	same := true
	if a.IsRegular() {
		same, err = d.sameContent(ctx, a.Body, b.Body)
	}
	note := func(name string, differs bool) {
		if differs {
			what = append(what, name)
		}
	}
	note("content", !same)
	note("target", a.Target != b.Target)
	note("device", a.Major != b.Major || a.Minor != b.Minor)
	note("mode", a.Mode != b.Mode)
	note("owner", a.UID != b.UID || a.GID != b.GID)
	note("xattrs", !slices.Equal(a.Xattrs, b.Xattrs))
	note("mtime", d.mtime && !a.Mtime.Equal(b.Mtime))
	return what, err
}

func (d *differ) sameContent(ctx context.Context, a, b Body) (bool, error) {
	if a.Size() != b.Size() {
		return false, nil
	}
	x, aPooled := a.(Object)
	if y, bPooled := b.(Object); aPooled && bPooled && x.Digest().Algorithm() == y.Digest().Algorithm() {
		return x.Digest() == y.Digest(), nil
	}
	var readers [2]io.Reader
	for i, body := range []Body{a, b} {
		f, err := body.Open()
		if err != nil {
			return false, err
		}
		defer f.Close()
		readers[i] = progress.Reader(ctx, nil, f)
	}
	for left := a.Size(); left > 0; {
		n := min(left, int64(len(d.buffers[0])))
		for i, r := range readers {
			if _, err := io.ReadFull(r, d.buffers[i][:n]); err != nil {
				return false, err
			}
		}
		if !bytes.Equal(d.buffers[0][:n], d.buffers[1][:n]) {
			return false, nil
		}
		left -= n
	}
	return true, nil
}

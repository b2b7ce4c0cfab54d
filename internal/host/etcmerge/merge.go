// Package etcmerge owns the three-way merge that carries a machine's changes to
// /etc over to the next image's /etc. It works on whole files: what was added,
// edited or removed locally stays so, and everything else follows the image.
// Only fstab is merged line by line.
package etcmerge

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/sheaf/sheaf/internal/tree"
)

// Result is a merged /etc.
type Result struct {
	Root *tree.Inode
	// Shadowed lists the paths where a local change hides one of the image's.
	Shadowed []string
}

// Merge applies to next the changes that lead from old to local. All three are
// directories, and none is changed. Content, type, owner, mode and xattrs count
// as changes; times, SELinux labels, and local devices, FIFOs and sockets do not.
// It fails with a *ConflictError if a local change has no place in next.
func Merge(ctx context.Context, old, local, next *tree.Inode) (Result, error) {
	m := merger{ctx: ctx}
	root, _, err := m.merge("", old, local, next)
	if err != nil {
		return Result{}, err
	}
	root = (&tree.Tree{Root: root}).Clone().Root
	if err := m.followLinks(old, local, root); err != nil {
		return Result{}, err
	}
	delete(root.Children, updatedStamp)
	return Result{root, slices.DeleteFunc(m.shadowed, func(at string) bool { return at == updatedStamp })}, nil
}

type merger struct {
	ctx      context.Context
	shadowed []string
	moves    []move
}

// merge returns what belongs at a path, and whether anything local is in it.
// Nil stands for no file.
func (m *merger) merge(at string, old, local, next *tree.Inode) (merged *tree.Inode, changed bool, err error) {
	if at == fstabName && local != nil && mergeableByLine(old, local, next) {
		merged, err := mergeFstab(old, local, next)
		return merged, true, err
	}
	if local != nil && local.IsDir() {
		return m.mergeDir(at, old, local, next)
	}
	if local != nil && !local.IsRegular() && local.Mode.Type() != tree.Symlink {
		return next, false, nil
	}
	if untouched, err := m.same(at, old, local); untouched || err != nil {
		return next, false, err
	}
	for _, known := range []*tree.Inode{old, local} {
		if nothingNew, err := m.same(at, known, next); nothingNew || err != nil {
			return local, true, err
		}
	}
	m.shadowed = append(m.shadowed, at)
	return local, true, nil
}

func (m *merger) mergeDir(at string, old, local, next *tree.Inode) (*tree.Inode, bool, error) {
	changed, nextIsDir := old == nil || !sameMetadata(old, local), next != nil && next.IsDir()
	dir, shadowedBefore := *local, len(m.shadowed)
	if nextIsDir && !changed {
		dir = *next
	}
	names := slices.Concat(local.Names(), slices.Collect(maps.Keys(children(next))))
	slices.Sort(names)
	dir.Children = map[string]*tree.Inode{}
	for _, name := range slices.Compact(names) {
		child, childChanged, err := m.merge(path.Join(at, name), children(old)[name], local.Children[name], children(next)[name])
		if err != nil {
			return nil, false, err
		}
		if changed = changed || childChanged; child != nil {
			dir.Children[name] = child
		}
	}
	if !nextIsDir && !changed {
		return next, false, nil
	}
	if next == nil || nextIsDir || (old != nil && !old.IsDir()) {
		return &dir, changed, nil
	}
	// The image has put something else where this machine uses a directory.
	if old == nil && next.Mode.Type() != tree.Symlink {
		m.shadowed = append(m.shadowed, at)
		return &dir, true, nil
	}
	m.shadowed = m.shadowed[:shadowedBefore]
	m.moves = append(m.moves, move{at: at, old: old, local: local, kept: dir.Names()})
	return next, true, nil
}

func children(n *tree.Inode) map[string]*tree.Inode {
	if n == nil {
		return nil
	}
	return n.Children
}

// same compares two files, but not what is in two directories.
func (m *merger) same(at string, a, b *tree.Inode) (bool, error) {
	if a == nil || b == nil {
		return a == b, nil
	}
	if !sameMetadata(a, b) || a.Target != b.Target || a.Size() != b.Size() {
		return false, nil
	}
	if a.Size() == 0 {
		return true, nil
	}
	var sums [2][]byte
	for i, body := range []tree.Body{a.Body, b.Body} {
		hash := sha256.New()
		if err := tree.Copy(m.ctx, hash, body); err != nil {
			return false, fmt.Errorf("compare %q: %w", path.Join("/etc", at), err)
		}
		sums[i] = hash.Sum(nil)
	}
	return bytes.Equal(sums[0], sums[1]), nil
}

func sameMetadata(a, b *tree.Inode) bool {
	// Linux gives every symlink mode 0777, whatever a layer said.
	sameMode := a.Mode == b.Mode || (a.Mode.Type() == tree.Symlink && b.Mode.Type() == tree.Symlink)
	return sameMode && a.UID == b.UID && a.GID == b.GID && slices.Equal(unlabelled(a), unlabelled(b))
}

// unlabelled leaves out the label that a running policy gives to every file.
func unlabelled(n *tree.Inode) []tree.Xattr {
	return slices.DeleteFunc(slices.Clone(n.Xattrs), func(x tree.Xattr) bool { return x.Name == "security.selinux" })
}

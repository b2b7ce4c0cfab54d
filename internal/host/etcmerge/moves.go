package etcmerge

import (
	"fmt"
	"path"
	"strings"

	"github.com/sheaf/sheaf/internal/tree"
)

// ConflictError says that the new image has no place for a local change.
type ConflictError struct {
	Dir   string   // a directory of the running system, such as /etc/ssl/certs
	Names []string // what is local in it
	Cause string   // what the image makes of Dir
}

func (e *ConflictError) Error() string {
	return fmt.Sprintf("the new image makes %s %s, so there is no place for this machine's %q in it; move that away or undo its changes",
		e.Dir, e.Cause, e.Names)
}

// move is a directory with local changes that the image has replaced.
type move struct {
	at         string
	old, local *tree.Inode
	kept       []string // the names in it that have something local
}

// followLinks takes the changes in each replaced directory to where the link in
// its place leads. It changes merged.
func (m *merger) followLinks(old, local, merged *tree.Inode) error {
	system := &tree.Tree{Root: tree.NewDir()}
	system.Root.Children["etc"] = merged
	// The machine's changes by where they are now, to see when two would meet.
	placed := []move{{at: "", old: old, local: local}}
	for len(m.moves) > 0 {
		next := m.moves[len(m.moves)-1] // a directory comes after those in it, and takes them along
		m.dropMovesBelow(next.at)
		conflict := &ConflictError{Dir: path.Join("/etc", next.at), Names: next.kept, Cause: "a file"}
		if link := system.Lookup("etc/" + next.at); link != nil && link.Target != "" {
			conflict.Cause = fmt.Sprintf("a link to %q, which is no directory in /etc", link.Target)
		}
		target, at, err := system.Resolve(conflict.Dir)
		at, inside := strings.CutPrefix(at+"/", "etc/")
		if err != nil || !inside || !target.IsDir() {
			if len(next.kept) == 0 {
				continue
			}
			return conflict
		}
		next.at = strings.TrimSuffix(at, "/")
		if name, err := m.collision(next, placed); err != nil {
			return err
		} else if name != "" {
			conflict.Names, conflict.Cause = []string{name}, fmt.Sprintf("a link to /etc/%s, and one name has changed in both", next.at)
			return conflict
		}
		dir, _, err := m.mergeDir(next.at, next.old, next.local, target)
		if err != nil {
			return err
		}
		target.Children = (&tree.Tree{Root: dir}).Clone().Root.Children
		placed = append(placed, next)
	}
	return nil
}

func (m *merger) dropMovesBelow(at string) {
	for len(m.moves) > 0 && strings.HasPrefix(m.moves[len(m.moves)-1].at+"/", at+"/") {
		m.moves = m.moves[:len(m.moves)-1]
	}
}

// collision returns a path below next.at that next has changed in one way and an
// earlier set of changes in another, or "".
func (m *merger) collision(next move, placed []move) (string, error) {
	for _, other := range placed {
		for name, ours := range (&tree.Tree{Root: next.local}).Walk() {
			below, ok := strings.CutPrefix(path.Join("/", next.at, name), strings.TrimSuffix("/"+other.at, "/")+"/")
			theirs := lookup(other.local, below)
			if !ok || name == "" || theirs == nil || (ours.IsDir() && theirs.IsDir()) {
				continue
			}
			differ := true
			for _, pair := range [][2]*tree.Inode{{ours, theirs}, {ours, lookup(next.old, name)}, {theirs, lookup(other.old, below)}} {
				same, err := m.same(name, pair[0], pair[1])
				if err != nil {
					return "", err
				}
				// An unchanged directory may still have changes in it.
				differ = differ && (!same || len(pair[0].Children) > 0)
			}
			if differ {
				return name, nil
			}
		}
	}
	return "", nil
}

func lookup(dir *tree.Inode, name string) *tree.Inode {
	if dir == nil {
		return nil
	}
	return (&tree.Tree{Root: dir}).Lookup(name)
}

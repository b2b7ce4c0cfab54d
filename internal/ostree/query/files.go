// Package query describes what a repository holds: files, commits and the summary.
package query

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

// Entry is a path in a commit.
type Entry struct {
	Path     string            `json:"path"`
	Type     string            `json:"type"` // file, directory or symlink
	Mode     uint32            `json:"mode"` // the permission bits
	UID      uint32            `json:"uid"`
	GID      uint32            `json:"gid"`
	Size     int64             `json:"size"`
	Target   string            `json:"target,omitempty"`
	Xattrs   map[string][]byte `json:"xattrs,omitempty"`
	Checksum object.Checksum   `json:"checksum"` // of the content or the dirtree
	DirMeta  object.Checksum   `json:"dirmeta,omitzero"`
}

// List describes paths in a commit, and what is up to depth levels below
// them: all of it if depth is negative.
func List(ctx context.Context, r *repo.Repo, rev string, paths []string, depth int) ([]Entry, error) {
	var entries []Entry
	err := eachPath(r, rev, paths, func(start repo.Node) error {
		return r.Walk(ctx, start, func(n repo.Node) error {
			h, err := r.Describe(n)
			entries = append(entries, entryOf(n, h))
			if err == nil && (depth == 0 || depth > 0 && n != start) {
				err = fs.SkipDir
			}
			return err
		})
	})
	return entries, err
}

func entryOf(n repo.Node, h object.Header) Entry {
	entry := Entry{n.Path, "file", h.Perm(), h.UID, h.GID, h.Size, h.Target, map[string][]byte{}, n.File, n.Dir.Meta}
	if n.IsDir() {
		entry.Type, entry.Checksum = "directory", n.Dir.Tree
	} else if h.IsSymlink() {
		entry.Type = "symlink"
	}
	for _, x := range h.Xattrs {
		entry.Xattrs[x.Name] = x.Value
	}
	return entry
}

func eachPath(r *repo.Repo, rev string, paths []string, visit func(repo.Node) error) error {
	_, commit, err := r.ResolveCommit(rev)
	if err != nil {
		return err
	}
	for _, path := range paths {
		n, err := r.Lookup(commit.Root, path)
		if err == nil {
			err = visit(n)
		}
		if err != nil {
			return fmt.Errorf("read %s: %w", rev, err)
		}
	}
	return nil
}

// Cat writes out files of a commit, and follows symlinks within it. Each
// file is checked before any of it is written.
func Cat(ctx context.Context, r *repo.Repo, w io.Writer, rev string, paths []string) error {
	_, commit, err := r.ResolveCommit(rev)
	for i := 0; err == nil && i < len(paths); i++ {
		if err = catFile(ctx, r, w, commit.Root, paths[i]); err != nil {
			err = fmt.Errorf("read %q in %s: %w", paths[i], rev, err)
		}
	}
	return err
}

func catFile(ctx context.Context, r *repo.Repo, w io.Writer, root object.Dir, path string) error {
	n, err := r.Follow(root, path)
	if err != nil {
		return err
	}
	if n.IsDir() {
		return errors.New("it is a directory")
	}
	if err := r.CheckObject(ctx, n.File.As(object.TypeFile)); err != nil {
		return err
	}
	content, err := r.OpenFile(n.File)
	if err != nil {
		return err
	}
	defer content.Close()
	_, err = repo.Copy(w, progress.Reader(ctx, nil, content))
	return err
}

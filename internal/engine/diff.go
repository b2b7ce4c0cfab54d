package engine

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/tree"
)

// Change is a path at which two images differ.
type Change struct {
	// Path is absolute, and escaped by text.Escape.
	Path string `json:"path"`
	// Change is "added", "removed" or "modified".
	Change string `json:"change"`
	// What lists what was modified.
	What    []string `json:"what"`
	OldSize int64    `json:"old_size"`
	NewSize int64    `json:"new_size"`
}

// DiffOptions says what counts as a change.
type DiffOptions struct {
	OpenOptions
	Mtime bool
	// Sysroot includes the repository in which an image that ostree made has a
	// second name for every file.
	Sysroot bool
}

// Diff compares the filesystems of two images.
func (e *Engine) Diff(ctx context.Context, before, after image.Ref, opts DiffOptions) ([]Change, error) {
	r := e.resolver(ctx, opts.OpenOptions, "")
	var trees [2]*tree.Tree
	for i, ref := range []image.Ref{before, after} {
		img, err := r.Read(ctx, ref, resolve.StoreOrFile)
		if err != nil {
			return nil, err
		}
		defer img.Close()
		if trees[i], err = img.Tree(ctx, r.Scratch); err != nil {
			return nil, fmt.Errorf("read %s: %w", img, err)
		}
	}
	found, err := tree.Diff(ctx, trees[0], trees[1], opts.Mtime)
	if err != nil {
		return nil, fmt.Errorf("compare %s with %s: %w", before, after, err)
	}
	if !opts.Sysroot {
		found = slices.DeleteFunc(found, func(c tree.Change) bool { return strings.HasPrefix(c.Path, "sysroot/ostree/repo/") })
	}
	changes := make([]Change, len(found))
	for i, c := range found {
		changes[i] = Change{Path: "/" + text.Escape(c.Path), Change: "modified", What: append([]string{}, c.What...)}
		if c.Old == nil {
			changes[i].Change = "added"
		} else {
			changes[i].OldSize = c.Old.Size()
		}
		if c.New == nil {
			changes[i].Change = "removed"
		} else {
			changes[i].NewSize = c.New.Size()
		}
	}
	return changes, nil
}

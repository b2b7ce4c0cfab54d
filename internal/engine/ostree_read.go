package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/gpg"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

// OSTreeEntry is a path in a commit.
type OSTreeEntry struct {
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

// OSTreeList describes paths in a commit, and what is up to depth levels below
// them: all of it if depth is negative.
func OSTreeList(ctx context.Context, r *repo.Repo, rev string, paths []string, depth int) ([]OSTreeEntry, error) {
	var entries []OSTreeEntry
	err := eachOSTreePath(r, rev, paths, func(start repo.Node) error {
		return r.Walk(ctx, start, func(n repo.Node) error {
			h, err := r.Describe(n)
			entries = append(entries, ostreeEntry(n, h))
			if err == nil && (depth == 0 || depth > 0 && n != start) {
				err = fs.SkipDir
			}
			return err
		})
	})
	return entries, err
}

func ostreeEntry(n repo.Node, h object.Header) OSTreeEntry {
	entry := OSTreeEntry{n.Path, "file", h.Perm(), h.UID, h.GID, h.Size, h.Target, map[string][]byte{}, n.File, n.Dir.Meta}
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

func eachOSTreePath(r *repo.Repo, rev string, paths []string, visit func(repo.Node) error) error {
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

// OSTreeCat writes out files of a commit, and follows symlinks within it. Each
// file is checked before any of it is written.
func OSTreeCat(ctx context.Context, r *repo.Repo, w io.Writer, rev string, paths []string) error {
	_, commit, err := r.ResolveCommit(rev)
	for i := 0; err == nil && i < len(paths); i++ {
		if err = catOSTreeFile(ctx, r, w, commit.Root, paths[i]); err != nil {
			err = fmt.Errorf("read %q in %s: %w", paths[i], rev, err)
		}
	}
	return err
}

func catOSTreeFile(ctx context.Context, r *repo.Repo, w io.Writer, root object.Dir, path string) error {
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

// OSTreeRevision describes a commit.
type OSTreeRevision struct {
	Commit          object.Checksum `json:"commit"`
	Parent          object.Checksum `json:"parent,omitzero"`
	ContentChecksum object.Checksum `json:"content_checksum"`
	Root            object.Dir      `json:"root"`
	Date            time.Time       `json:"date"`
	Subject         string          `json:"subject"`
	Body            string          `json:"body"`
	Metadata        object.Metadata `json:"metadata"`
	Detached        object.Metadata `json:"detached_metadata,omitempty"`
	Signatures      []gpg.Signature `json:"signatures,omitempty"`

	Raw gvariant.Value `json:"-"`
}

func describeRevision(r *repo.Repo, sum object.Checksum, c object.Commit) (OSTreeRevision, error) {
	rev := OSTreeRevision{
		Commit: sum, Parent: c.Parent, ContentChecksum: c.ContentChecksum(), Root: c.Root,
		Date: c.Time, Subject: c.Subject, Body: c.Body, Metadata: c.Metadata,
	}
	data, err := r.ReadMetadata(sum.As(object.TypeCommit))
	if err == nil {
		rev.Raw, err = gvariant.Decode(object.CommitType, data)
	}
	return rev, err
}

// OSTreeLog describes a commit and those of its ancestors that the repository has.
func OSTreeLog(r *repo.Repo, rev string) ([]OSTreeRevision, error) {
	head, err := r.Resolve(rev)
	if err != nil {
		return nil, err
	}
	var log []OSTreeRevision
	for ancestor, err := range r.History(head) {
		var entry OSTreeRevision
		if err == nil {
			entry, err = describeRevision(r, ancestor.Checksum, ancestor.Commit)
		}
		if err != nil {
			return nil, fmt.Errorf("read history of %s: %w", rev, err)
		}
		log = append(log, entry)
	}
	return log, nil
}

// OSTreeTrust says whose keys judge a commit's signatures: a remote's, and those
// of a gpg home directory. Without a remote, it is the one in the ref, if any.
type OSTreeTrust struct{ Remote, Homedir string }

// OSTreeShow describes a commit, with its signatures.
func OSTreeShow(ctx context.Context, r *repo.Repo, rev string, trust OSTreeTrust) (shown OSTreeRevision, err error) {
	sum, commit, err := r.ResolveCommit(rev)
	if err != nil {
		return shown, err
	}
	if shown, err = describeRevision(r, sum, commit); err != nil {
		return shown, err
	}
	if shown.Detached, err = r.ReadDetached(sum); err != nil || shown.Detached == nil {
		return shown, err
	}
	keys := &gpg.Keyring{}
	ref, _ := repo.ParseRef(strings.TrimRight(rev, "^"))
	if remote, err := r.Remote(cmp.Or(trust.Remote, ref.Remote)); err == nil {
		if keys, err = r.Keyring(remote); err != nil {
			return shown, err
		}
	} else if trust.Remote != "" {
		return shown, err
	}
	if trust.Homedir != "" {
		err = keys.AddHomedir(ctx, trust.Homedir)
	}
	shown.Signatures = keys.Inspect(shown.Raw.Data(), shown.Detached)
	return shown, err
}

// OSTreeSummary describes a repository's summary.
type OSTreeSummary struct {
	Refs     []OSTreeSummaryRef   `json:"refs"`
	Deltas   []object.ListedDelta `json:"static_deltas"`
	Modified time.Time            `json:"last_modified,omitzero"`
	Metadata object.Metadata      `json:"metadata"` // all other keys

	Raw gvariant.Value `json:"-"`
}

// OSTreeSummaryRef is a branch in a summary.
type OSTreeSummaryRef struct {
	Ref        string          `json:"ref"`
	Commit     object.Checksum `json:"commit"`
	CommitSize uint64          `json:"commit_size"`
	Date       time.Time       `json:"date,omitzero"`
	Version    string          `json:"version,omitempty"`
}

// OSTreeViewSummary reads a repository's summary.
func OSTreeViewSummary(r *repo.Repo) (OSTreeSummary, error) {
	summary, err := r.ReadSummary()
	if err != nil {
		return OSTreeSummary{}, err
	}
	date := func(m object.Metadata, key string) (t time.Time) {
		if v, ok := m.Get(key, "t"); ok {
			t = object.TimeOf(v)
		}
		return t
	}
	deltas, err := object.ListedDeltas(summary.Metadata)
	view := OSTreeSummary{Refs: []OSTreeSummaryRef{}, Deltas: append([]object.ListedDelta{}, deltas...), Modified: date(summary.Metadata, object.KeyLastModified)}
	for _, ref := range summary.Refs {
		view.Refs = append(view.Refs, OSTreeSummaryRef{ref.Name, ref.Commit, ref.CommitSize, date(ref.Metadata, object.KeyCommitTime), ref.Metadata.Text(object.KeyCommitVersion)})
	}
	if err == nil {
		view.Raw, err = gvariant.Decode(object.SummaryType, summary.Encode())
	}
	view.Metadata = slices.DeleteFunc(summary.Metadata, func(item object.Item) bool {
		return item.Key == object.KeyStaticDeltas || item.Key == object.KeyLastModified
	})
	return view, err
}

package bootc

import (
	"context"
	"io/fs"
	"strings"

	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// Files maps the paths of a commit to its content objects, without opening any:
// a delta needs few of them, and others may be private or damaged.
type Files map[string]object.Checksum

// ListFiles lists the files below root, by paths with no leading slash.
func ListFiles(ctx context.Context, r *repo.Repo, root object.Dir) (Files, error) {
	files := Files{}
	return files, r.Walk(ctx, repo.Root(root), func(n repo.Node) error {
		if !n.IsDir() {
			files[n.Path[1:]] = n.File
		}
		return nil
	})
}

// Find returns the object at a path of the commit, or at objects/XX/REST.file,
// which is how the first deltas named their sources.
func (f Files) Find(path string) (object.Checksum, error) {
	if sum, ok := f[path]; ok {
		return sum, nil
	}
	if stored, ok := strings.CutPrefix(path, "objects/"); ok {
		if name, ok := object.ParseName(strings.Replace(stored, "/", "", 1)); ok && name.Type == object.TypeFile {
			return name.Checksum, nil
		}
	}
	return object.Checksum{}, fs.ErrNotExist
}

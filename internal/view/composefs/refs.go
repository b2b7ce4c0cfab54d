package composefs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/pool"
)

// ref records which composefs image a container image has under some rules.
//
// It is written before the image's link and removed after it. So every link
// that sheaf made can be found from a ref, and one without is another tool's.
type ref struct {
	id    digest.Digest // of the container image's config
	rules Rules
	image fsverity.Digest
}

func refsDir(p *pool.Pool) string { return filepath.Join(p.Dir(), "images", "refs", "sheaf") }

func refPath(p *pool.Pool, id digest.Digest, rules Rules) string {
	return filepath.Join(refsDir(p), id.Encoded()+"."+string(rules))
}

// readRef returns the image that a ref names, whether or not the pool has it.
func readRef(path string) (fsverity.Digest, error) {
	target, err := os.Readlink(path)
	if err != nil {
		return fsverity.Digest{}, err
	}
	d, err := fsverity.Parse(filepath.Base(target))
	if err != nil {
		return d, fmt.Errorf("%s: %w", path, err)
	}
	return d, nil
}

func (r ref) write(p *pool.Pool) error {
	if err := disk.MkdirAll(refsDir(p), 0o700); err != nil {
		return err
	}
	return disk.ReplaceSymlink("../../"+r.image.String(), refPath(p, r.id, r.rules))
}

// pendingSuffix marks a ref whose image may not be stored yet. It leads a prune
// to the link all the same, and promises nothing that fsck could find missing.
const pendingSuffix = ".new"

// finish makes a pending ref the one for rules, durably.
func (r ref) finish(p *pool.Pool, rules Rules) error {
	if err := disk.Rename(refPath(p, r.id, r.rules), refPath(p, r.id, rules)); err != nil {
		return err
	}
	return disk.SyncDir(refsDir(p))
}

// readRefs lists the refs, and the paths of whatever else is among them: what
// a crash left, or damage.
func readRefs(p *pool.Pool) (refs []ref, junk []string, err error) {
	entries, err := os.ReadDir(refsDir(p))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, nil, err
	}
	for _, entry := range entries {
		path := filepath.Join(refsDir(p), entry.Name())
		encoded, rules, _ := strings.Cut(entry.Name(), ".")
		id := digest.NewDigestFromEncoded(digest.SHA256, encoded)
		if image, err := readRef(path); err == nil && id.Validate() == nil && !disk.IsTemp(entry.Name()) {
			refs = append(refs, ref{id, Rules(rules), image})
		} else {
			junk = append(junk, path)
		}
	}
	return refs, junk, nil
}

// dropRefs removes the refs that doomed picks, and the links that only they
// needed. It returns how many refs went, and needs no free space.
func dropRefs(p *pool.Pool, doomed func(ref) bool) (int, error) {
	refs, junk, err := readRefs(p)
	if err != nil {
		return 0, err
	}
	var kept, dropped []ref
	for _, r := range refs {
		if doomed(r) {
			dropped = append(dropped, r)
		} else {
			kept = append(kept, r)
		}
	}
	for _, r := range dropped {
		junk = append(junk, refPath(p, r.id, r.rules))
		if !slices.ContainsFunc(kept, func(k ref) bool { return k.image == r.image }) {
			if err := p.UnlinkImage(r.image); err != nil {
				return 0, err
			}
		}
	}
	for _, path := range junk {
		if err := disk.RemoveAll(path); err != nil {
			return 0, err
		}
	}
	return len(dropped), nil
}

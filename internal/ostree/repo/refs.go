package repo

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/tree"
)

// Ref names a branch: a local one, or the last that was pulled from Remote.
type Ref struct{ Remote, Name string }

const (
	refFragment = `[\pL\pN_][-.\pL\pN_]*`
	maxRefFile  = 256
)

var (
	remotePattern = regexp.MustCompile(`^` + refFragment + `$`)
	refPattern    = regexp.MustCompile(`^(?:(` + refFragment + `):)?((?:` + refFragment + `/)*` + refFragment + `)$`)
)

// ErrBadRef marks a name that no ref can have, at all or beside those that exist.
var ErrBadRef = errors.New("invalid ref")

// ParseRef reads NAME or REMOTE:NAME.
func ParseRef(spec string) (Ref, error) {
	m := refPattern.FindStringSubmatch(spec)
	if m == nil {
		return Ref{}, fmt.Errorf("%w %q: use letters, digits, _, - and . in parts separated by /", ErrBadRef, spec)
	}
	if _, err := object.ParseChecksum(m[2]); err == nil {
		return Ref{}, fmt.Errorf("%w %q: it looks like a checksum", ErrBadRef, spec)
	}
	return Ref{m[1], m[2]}, nil
}

func (ref Ref) String() string {
	if ref.Remote == "" {
		return ref.Name
	}
	return ref.Remote + ":" + ref.Name
}

// MarshalText writes the ref as ParseRef reads it.
func (ref Ref) MarshalText() ([]byte, error) { return []byte(ref.String()), nil }

// Under reports whether the ref is prefix, or lies below it. A prefix may also
// be empty, or a remote's name and a colon.
func (ref Ref) Under(prefix string) bool {
	rest, found := strings.CutPrefix(ref.String(), prefix)
	return found && (prefix == "" || rest == "" || rest[0] == '/' || strings.ContainsAny(prefix[len(prefix)-1:], "/:"))
}

func (ref Ref) file() string {
	if ref.Remote == "" {
		return "refs/heads/" + ref.Name
	}
	return "refs/remotes/" + ref.Remote + "/" + ref.Name
}

// ParseRefFile reads the content of a ref.
func ParseRefFile(data []byte) (object.Checksum, error) {
	return object.ParseChecksum(strings.TrimSpace(strings.TrimPrefix(string(data), "\ufeff")))
}

// ReadRef returns the commit that a ref names, or the zero Checksum if there is no such ref.
func (r *Repo) ReadRef(ref Ref) (object.Checksum, error) { return r.readRefFile(ref.file()) }

func (r *Repo) readRefFile(name string) (commit object.Checksum, err error) {
	data, err := r.ReadFile(name, maxRefFile)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return commit, nil
	}
	if err == nil {
		commit, err = ParseRefFile(data)
	}
	if err != nil {
		return commit, fmt.Errorf("read %s: %w", name, err)
	}
	return commit, nil
}

// Branch is a ref and the commit that it names.
type Branch struct {
	Ref    Ref             `json:"ref"`
	Commit object.Checksum `json:"commit"`
}

// RefNames lists the local refs, then those of remotes, without reading them.
func (r *Repo) RefNames() ([]Ref, error) {
	var refs []Ref
	for _, dir := range []string{"refs/heads", "refs/remotes"} {
		files, err := r.filesBelow(dir)
		if err != nil {
			return nil, err
		}
		for _, spec := range files {
			if dir == "refs/remotes" {
				spec = strings.Replace(spec, "/", ":", 1)
			}
			if ref, err := ParseRef(spec); err == nil { // anything else is a temporary file
				refs = append(refs, ref)
			}
		}
	}
	return refs, nil
}

// Branches reads the refs that are Under prefix, in order.
func (r *Repo) Branches(prefix string) ([]Branch, error) {
	refs, err := r.RefNames()
	if err != nil {
		return nil, err
	}
	branches := []Branch{}
	for _, ref := range refs {
		if !ref.Under(prefix) {
			continue
		}
		commit, err := r.ReadRef(ref)
		if err != nil {
			return nil, err
		}
		if !commit.IsZero() {
			branches = append(branches, Branch{ref, commit})
		}
	}
	slices.SortFunc(branches, func(a, b Branch) int { return strings.Compare(a.Ref.String(), b.Ref.String()) })
	return branches, nil
}

// filesBelow lists what is not a directory, at any depth, relative to dir.
func (r *Repo) filesBelow(dir string) ([]string, error) {
	if info, err := os.Lstat(r.path(dir)); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("%s is not a directory", dir)
	}
	entries, err := r.list(dir)
	var files []string
	for _, e := range entries {
		if !e.IsDir() {
			files = append(files, e.Name())
			continue
		}
		below, err := r.filesBelow(dir + "/" + e.Name())
		if err != nil {
			return nil, err
		}
		for _, name := range below {
			files = append(files, e.Name()+"/"+name)
		}
	}
	return files, err
}

// CheckRefFits refuses a ref whose file would have to be a directory too.
func (r *Repo) CheckRefFits(ref Ref) error {
	if _, err := ParseRef(ref.String()); err != nil {
		return err
	}
	info, err := os.Lstat(r.path(ref.file()))
	if errors.Is(err, syscall.ENOTDIR) {
		return fmt.Errorf("%w %s: a part of its name is a ref already", ErrBadRef, ref)
	}
	if slices.ContainsFunc(strings.Split(ref.file(), "/"), func(part string) bool { return len(part) > tree.MaxName }) {
		return fmt.Errorf("%w %s: a part of its name is longer than %d bytes", ErrBadRef, ref, tree.MaxName)
	}
	if err == nil && info.IsDir() {
		if below, _ := r.filesBelow(ref.file()); len(below) > 0 {
			return fmt.Errorf("%w %s: it conflicts with the ref %s/%s", ErrBadRef, ref, ref, below[0])
		}
	}
	return nil
}

// writeRef replaces a ref. An alias, which is a symlink, becomes a ref of its own.
func (r *Repo) writeRef(ref Ref, commit object.Checksum) error {
	if current, _ := r.ReadRef(ref); current == commit {
		return nil
	}
	full, err := r.Prepare(ref.file())
	if info, statErr := os.Lstat(full); statErr == nil && info.IsDir() {
		err = disk.RemoveAll(full) // empty directories that deleted refs left
	}
	if err == nil {
		err = disk.WriteFile(full, []byte(commit.String()+"\n"), 0o644)
	}
	if err != nil {
		return fmt.Errorf("set ref %s: %w", ref, err)
	}
	return nil
}

// SetRef points a ref at a commit that the repository has.
func (r *Repo) SetRef(ctx context.Context, ref Ref, commit object.Checksum) error {
	lock, err := r.Lock(ctx, disk.Shared)
	if err != nil {
		return err
	}
	defer lock.Unlock()
	if _, err := r.ReadCommit(commit); err != nil {
		return fmt.Errorf("set ref %s: %w", ref, err)
	}
	if err := r.CheckRefFits(ref); err != nil {
		return err
	}
	return r.writeRef(ref, commit)
}

// CreateRef gives a revision a new name. It moves a ref that exists only if forced.
func (r *Repo) CreateRef(ctx context.Context, name, rev string, force bool) (b Branch, err error) {
	if b.Ref, err = ParseRef(name); err != nil {
		return b, err
	}
	if b.Commit, err = r.Resolve(rev); err != nil {
		return b, err
	}
	if current, _ := r.ReadRef(b.Ref); !current.IsZero() && !force {
		return b, fmt.Errorf("create ref %s: %w", b.Ref, ErrRefExists)
	}
	return b, r.SetRef(ctx, b.Ref, b.Commit)
}

// DeleteRefs removes the refs for which doomed is true, readable or not, and
// returns them. The objects stay until the next prune.
func (r *Repo) DeleteRefs(doomed func(Ref) bool) ([]Ref, error) {
	refs, err := r.RefNames()
	if err != nil {
		return nil, err
	}
	deleted := []Ref{}
	for _, ref := range refs {
		if !doomed(ref) {
			continue
		}
		full := r.path(ref.file())
		if err := errors.Join(disk.Remove(full), disk.SyncDir(filepath.Dir(full))); err != nil {
			return deleted, fmt.Errorf("delete ref %s: %w", ref, err)
		}
		for dir := path.Dir(ref.file()); strings.Count(dir, "/") > 1 && disk.Remove(r.path(dir)) == nil; {
			dir = path.Dir(dir)
		}
		deleted = append(deleted, ref)
	}
	return deleted, nil
}

// ErrRefExists says that a ref to be created is there already.
var ErrRefExists = errors.New("it exists")

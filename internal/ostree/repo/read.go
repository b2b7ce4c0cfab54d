package repo

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/inode"
	"github.com/sheaf/sheaf/internal/ostree/object"
)

// DamageError says that an object is missing or is not what its name promises.
type DamageError struct {
	Object object.Name
	Cause  error
}

func (e *DamageError) Error() string {
	if e.Missing() {
		return fmt.Sprintf("object %s is missing", e.Object)
	}
	return fmt.Sprintf("object %s is corrupt: %v", e.Object, e.Cause)
}

func (e *DamageError) Unwrap() error { return e.Cause }

// Missing tells an absent object from a corrupt one.
func (e *DamageError) Missing() bool { return errors.Is(e.Cause, fs.ErrNotExist) }

// openError blames the object, unless the fault may lie with the reader: fsck
// must not delete what it merely could not open.
func openError(name object.Name, err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, inode.ErrSpecial) {
		return &DamageError{name, err}
	}
	return fmt.Errorf("open object %s: %w", name, err)
}

// ObjectPath returns where an object is stored, if it is.
func (r *Repo) ObjectPath(name object.Name) string {
	return r.path("objects/" + name.Path(r.mode == Archive))
}

func (r *Repo) stagedPath(name object.Name) string {
	return r.staging + "/" + name.Path(r.mode == Archive)
}

// Has reports whether an object is in place. It does not read it.
func (r *Repo) Has(name object.Name) bool {
	_, err := os.Lstat(r.ObjectPath(name))
	return err == nil
}

// openObject opens an object's file, or describes it if it is a symlink.
func (r *Repo) openObject(name object.Name) (object.Header, *os.File, string, error) {
	path := r.ObjectPath(name)
	h, f, err := inode.Open(path)
	if r.staging != "" && errors.Is(err, fs.ErrNotExist) {
		path = r.stagedPath(name)
		h, f, err = inode.Open(path)
	}
	if err != nil {
		return h, nil, path, openError(name, err)
	}
	if linkAllowed := r.mode == Bare && name.Type == object.TypeFile; h.IsDir() || h.IsSymlink() && !linkAllowed {
		_ = f.Close()
		return h, nil, path, &DamageError{name, errors.New("it is not a regular file")}
	}
	return h, f, path, nil
}

// ReadMetadata returns the bytes of any object but content.
func (r *Repo) ReadMetadata(name object.Name) ([]byte, error) {
	_, f, _, err := r.openObject(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := disk.ReadAtMost(f, object.MaxMetadataSize)
	if err == nil && name.Type != object.TypeCommitMeta {
		err = name.Verify(object.Sum(data))
	}
	if err != nil {
		return nil, &DamageError{name, err}
	}
	return data, nil
}

func readAs[T any](r *Repo, name object.Name, decode func([]byte) (T, error)) (value T, err error) {
	data, err := r.ReadMetadata(name)
	if err != nil {
		return value, err
	}
	if value, err = decode(data); err != nil {
		return value, &DamageError{name, err}
	}
	return value, nil
}

// ReadCommit reads a commit object.
func (r *Repo) ReadCommit(c object.Checksum) (object.Commit, error) {
	return readAs(r, c.As(object.TypeCommit), object.DecodeCommit)
}

// ReadDirTree reads a directory's entries.
func (r *Repo) ReadDirTree(c object.Checksum) (object.DirTree, error) {
	return readAs(r, c.As(object.TypeDirTree), object.DecodeDirTree)
}

// ReadDirMeta reads a directory's attributes.
func (r *Repo) ReadDirMeta(c object.Checksum) (object.Attrs, error) {
	return readAs(r, c.As(object.TypeDirMeta), object.DecodeDirMeta)
}

// ReadDetached reads a commit's detached metadata, which it need not have.
func (r *Repo) ReadDetached(commit object.Checksum) (object.Metadata, error) {
	m, err := readAs(r, commit.As(object.TypeCommitMeta), object.DecodeMetadata)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return m, err
}

// Objects yields every object in order, or those whose checksum starts with
// fanOut if that is two hex digits.
func (r *Repo) Objects(fanOut string) iter.Seq2[object.Name, error] {
	return func(yield func(object.Name, error) bool) {
		for i := range 256 {
			prefix := fmt.Sprintf("%02x", i)
			if len(fanOut) == 2 && fanOut != prefix {
				continue
			}
			entries, err := r.list("objects/" + prefix)
			if err != nil {
				yield(object.Name{}, err)
				return
			}
			for _, e := range entries {
				name, ok := object.ParseName(prefix + e.Name())
				if ok && name.Path(r.mode == Archive)[3:] == e.Name() && !yield(name, nil) {
					return
				}
			}
		}
	}
}

func partialMarker(commit object.Checksum) string {
	return "state/" + commit.String() + ".commitpartial"
}

// IsPartial reports whether a commit is known to lack objects.
func (r *Repo) IsPartial(commit object.Checksum) bool {
	_, err := os.Lstat(r.path(partialMarker(commit)))
	return err == nil
}

package repo

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/klauspost/compress/flate"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/inode"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/progress"
)

// writebackSize is the size from which a file is sent to disk as soon as it is
// written, so that the disk works while the processors do.
const writebackSize = 64 << 10

// WriteFile adds a content object. body must yield exactly h.Size bytes; a
// symlink needs none.
func (t *Txn) WriteFile(ctx context.Context, h object.Header, body io.Reader) (object.Checksum, error) {
	return t.write(ctx, h, body, func(object.Checksum) error { return nil })
}

// ReceiveFile is WriteFile for an object from outside, which must have the given checksum.
func (t *Txn) ReceiveFile(ctx context.Context, want object.Checksum, h object.Header, body io.Reader) error {
	once := struct{ io.Reader }{body} // the caller knows that the object is new
	_, err := t.write(ctx, h, once, func(sum object.Checksum) error {
		name := want.As(object.TypeFile)
		if err := name.Verify(sum); err != nil {
			return &DamageError{name, err}
		}
		return nil
	})
	return err
}

func (t *Txn) write(ctx context.Context, h object.Header, body io.Reader, accept func(object.Checksum) error) (sum object.Checksum, err error) {
	if err := cmp.Or(context.Cause(ctx), t.checkStorable(h)); err != nil {
		return sum, err
	}
	if h.IsSymlink() {
		body = bytes.NewReader(nil)
	}
	if h.Size >= bufferSize {
		return t.writeLarge(ctx, h, body, accept)
	}
	buf := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buf)
	data, err := readExactly(body, buf[:h.Size+1])
	if err != nil {
		return sum, err
	}
	hasher := h.NewHasher()
	hasher.Write(data)
	sum = hasher.Checksum()
	if err := accept(sum); err != nil {
		return sum, err
	}
	return sum, t.stage(sum.As(object.TypeFile), func(path string) error {
		return t.create(path, h, func(w io.Writer) error {
			_, err := w.Write(data)
			return err
		})
	})
}

var errSizeChanged = errors.New("the content does not have its stated size")

// readExactly reads r to its end, which must be one byte short of buf's.
func readExactly(r io.Reader, buf []byte) ([]byte, error) {
	for n := 0; n < len(buf); {
		got, err := r.Read(buf[n:])
		n += got
		switch atEnd := err == io.EOF; {
		case atEnd && n == len(buf)-1:
			return buf[:n], nil
		case atEnd:
			return nil, errSizeChanged
		case err != nil:
			return nil, err
		}
	}
	return nil, errSizeChanged
}

// Checksum returns the name that a content object would have, and copies its
// bytes to w on the way.
func Checksum(ctx context.Context, w io.Writer, h object.Header, body io.Reader) (object.Checksum, error) {
	hasher := h.NewHasher()
	if h.IsSymlink() {
		return hasher.Checksum(), nil
	}
	n, err := Copy(io.MultiWriter(hasher, w), progress.Reader(ctx, nil, io.LimitReader(body, h.Size+1)))
	if err == nil && n != h.Size {
		err = errSizeChanged
	}
	return hasher.Checksum(), err
}

func (t *Txn) writeLarge(ctx context.Context, h object.Header, body io.Reader, accept func(object.Checksum) error) (sum object.Checksum, err error) {
	// Most of a new commit is usually there already, and hashing is cheaper than writing.
	if again, ok := body.(io.ReaderAt); ok && !t.wasEmpty {
		if sum, err = Checksum(ctx, io.Discard, h, io.NewSectionReader(again, 0, h.Size+1)); err != nil {
			return sum, err
		}
		if t.Has(sum.As(object.TypeFile)) {
			return sum, accept(sum)
		}
	}
	temp := t.tempPath()
	defer func() { _ = os.Remove(temp) }()
	err = t.create(temp, h, func(w io.Writer) (err error) {
		if sum, err = Checksum(ctx, w, h, body); err != nil {
			return err
		}
		return accept(sum)
	})
	if err != nil {
		return sum, err
	}
	return sum, t.stage(sum.As(object.TypeFile), func(path string) error { return disk.Rename(temp, path) })
}

// CloneFile adds the regular file src, which must never change, as a reflink
// where the mode and the filesystem allow it and as a copy elsewhere.
func (t *Txn) CloneFile(ctx context.Context, h object.Header, src *os.File) (object.Checksum, error) {
	if t.mode == Archive || t.copies.Load() {
		return t.WriteFile(ctx, h, src)
	}
	sum, err := Checksum(ctx, io.Discard, h, io.NewSectionReader(src, 0, h.Size+1))
	if err = cmp.Or(err, t.checkStorable(h)); err != nil {
		return sum, err
	}
	err = t.stage(sum.As(object.TypeFile), func(path string) error {
		return t.createWith(path, h, func(f *disk.File) error { return f.Clone(src) })
	})
	if errors.Is(err, disk.ErrNoReflink) {
		t.copies.Store(true)
		return t.WriteFile(ctx, h, src)
	}
	return sum, err
}

// Copied reports whether CloneFile had to copy for want of reflinks.
func (t *Txn) Copied() bool { return t.copies.Load() }

// ErrUnstorable marks a tree or file that the repository has no way to hold.
var ErrUnstorable = errors.New("ostree cannot store it")

// checkStorable refuses an object that would not read back with its checksum.
func (t *Txn) checkStorable(h object.Header) error {
	if err := h.Check(); err != nil || t.mode != Bare {
		return err
	}
	sorted := slices.IsSortedFunc(h.Xattrs, func(a, b object.Xattr) int { return strings.Compare(a.Name, b.Name) })
	empty := slices.ContainsFunc(h.Xattrs, func(x object.Xattr) bool { return len(x.Value) == 0 })
	if noOwner := ^uint32(0); !sorted || empty || h.IsSymlink() && h.Perm() != 0o777 || h.UID == noOwner || h.GID == noOwner {
		return fmt.Errorf("%w in mode bare: unsorted or empty xattrs, owner -1 and a symlink's mode do not read back; use bare-user", ErrUnstorable)
	}
	return nil
}

// create writes a content object at path, with the bytes that fill produces.
func (t *Txn) create(path string, h object.Header, fill func(io.Writer) error) error {
	if t.mode == Bare && h.IsSymlink() {
		if err := disk.Symlink(h.Target, path); err != nil {
			return err
		}
		return inode.ApplyToSymlink(path, &h.Attrs)
	}
	return t.createWith(path, h, func(f *disk.File) (err error) {
		switch w := t.guard.Writer(f); {
		case t.mode == Archive:
			err = t.compress(w, h, fill)
		case h.IsSymlink():
			_, err = io.WriteString(w, h.Target+"\x00")
		default:
			err = fill(w)
		}
		if h.Size >= writebackSize {
			f.StartWriteback()
		}
		return err
	})
}

func (t *Txn) createWith(path string, h object.Header, fill func(*disk.File) error) error {
	f, err := disk.Create(path, 0o600)
	if err != nil {
		return err
	}
	if err = fill(f); err == nil {
		err = t.dress(f.File, h)
	}
	return errors.Join(err, f.Close())
}

// dress gives an object's file the attributes that the mode calls for.
func (t *Txn) dress(f *os.File, h object.Header) error {
	switch t.mode {
	case Bare:
		return inode.Apply(f, h.Attrs)
	case BareUser:
		shown := object.Attrs{Mode: h.Mode&0o775 | 0o400, Xattrs: object.Xattrs{{Name: userMetaXattr, Value: h.Encode()}}}
		if h.IsSymlink() {
			shown.Mode = 0o644
		}
		return inode.ApplyUnowned(f, shown)
	}
	return f.Chmod(0o644)
}

type deflater struct {
	output *bufio.Writer
	flate  *flate.Writer
}

func (t *Txn) compress(w io.Writer, h object.Header, fill func(io.Writer) error) error {
	d, ok := t.deflaters.Get().(*deflater)
	if !ok {
		writer, err := flate.NewWriter(nil, t.level)
		if err != nil {
			return fmt.Errorf("zlib-level: %w", err)
		}
		d = &deflater{bufio.NewWriterSize(nil, bufferSize), writer}
	}
	defer t.deflaters.Put(d)
	d.output.Reset(w)
	_, err := d.output.Write(h.EncodeArchive())
	if err == nil && h.IsRegular() {
		d.flate.Reset(d.output)
		if err = fill(d.flate); err == nil {
			err = d.flate.Close()
		}
	}
	if err != nil {
		return err
	}
	return d.output.Flush()
}

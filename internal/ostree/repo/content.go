package repo

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/klauspost/compress/flate"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/inode"
	"github.com/sheaf/sheaf/internal/ostree/object"
)

// userMetaXattr holds a file's attributes in a bare-user repository.
const userMetaXattr = "user.ostreemeta"

// Content is an open content object. Read gives a regular file's bytes and, in
// place of io.EOF, a DamageError if they or the header do not match the checksum.
type Content struct {
	object.Header
	name    object.Name
	body    io.Reader
	hasher  object.Hasher
	left    int64
	file    *os.File
	inflate *inflater
}

// OpenFile opens a content object.
func (r *Repo) OpenFile(sum object.Checksum) (*Content, error) {
	name := sum.As(object.TypeFile)
	h, f, path, err := r.openObject(name)
	if err != nil {
		return nil, err
	}
	c := &Content{Header: h, name: name, file: f, body: f}
	switch r.mode {
	case Archive:
		err = c.readArchive(f)
	case BareUser:
		err = c.readUserMeta(path)
	case Bare:
		if c.Xattrs, err = inode.Xattrs(path, f); err == nil && r.labels {
			err = c.dropHostLabel()
		}
	}
	return c.start(err)
}

// ReadArchived reads a content object from the bytes of its .filez.
func ReadArchived(sum object.Checksum, filez io.Reader) (*Content, error) {
	c := &Content{name: sum.As(object.TypeFile)}
	return c.start(c.readArchive(filez))
}

func (c *Content) start(err error) (*Content, error) {
	if err == nil {
		err = c.Check()
	}
	c.hasher, c.left = c.NewHasher(), c.Size
	if err == nil && c.IsSymlink() {
		c.body, err = bytes.NewReader(nil), c.name.Verify(c.hasher.Checksum())
	}
	if err != nil {
		_ = c.Close()
		return nil, &DamageError{c.name, err}
	}
	return c, nil
}

type inflater struct {
	input *bufio.Reader
	flate io.ReadCloser
}

var inflaters = sync.Pool{New: func() any {
	return &inflater{bufio.NewReaderSize(nil, 64<<10), flate.NewReader(nil)}
}}

func (c *Content) readArchive(filez io.Reader) (err error) {
	c.inflate = inflaters.Get().(*inflater)
	c.inflate.input.Reset(filez)
	if c.Header, err = object.ReadArchiveHeader(c.inflate.input); err != nil {
		return err
	}
	c.body = c.inflate.flate
	return c.inflate.flate.(flate.Resetter).Reset(c.inflate.input, nil)
}

func (c *Content) readUserMeta(path string) error {
	meta, err := inode.Xattr(path, c.file, userMetaXattr)
	if err != nil {
		return err
	}
	if c.Attrs, err = object.DecodeAttrs(meta); err != nil || !c.IsSymlink() {
		return err
	}
	target, err := disk.ReadAtMost(c.file, object.MaxTargetLen+1)
	c.Target, c.Size = string(bytes.TrimSuffix(target, []byte{0})), 0
	return err
}

// dropHostLabel handles an SELinux host, where every file has a label whether or
// not its object does. Only the checksum can tell which it is.
func (c *Content) dropHostLabel() error {
	hasher := c.NewHasher()
	if _, err := io.Copy(hasher, io.NewSectionReader(c.file, 0, c.Size)); err != nil {
		return err
	}
	if hasher.Checksum() != c.name.Checksum {
		c.Xattrs = slices.DeleteFunc(c.Xattrs, func(x object.Xattr) bool { return x.Name == "security.selinux" })
	}
	return nil
}

func (c *Content) Read(p []byte) (int, error) {
	n, err := c.body.Read(p)
	c.hasher.Write(p[:n])
	atEnd := err == io.EOF //nolint:errorlint // a wrapped EOF is a failure
	switch c.left -= int64(n); {
	case c.left < 0, c.left > 0 && atEnd:
		n, err = 0, fmt.Errorf("its content does not have the stated %d bytes", c.Size)
	case atEnd:
		if err = c.name.Verify(c.hasher.Checksum()); err == nil {
			return n, io.EOF
		}
	case err == nil:
		return n, nil
	}
	return n, &DamageError{c.name, err}
}

// File returns the file that holds the bytes as they are, or nil in archive mode.
// What is read through it is not checked.
func (c *Content) File() *os.File {
	if c.inflate != nil {
		return nil
	}
	return c.file
}

// Close releases the object.
func (c *Content) Close() error {
	if c.inflate != nil {
		c.inflate.input.Reset(nil)
		inflaters.Put(c.inflate)
		c.inflate, c.body = nil, nil
	}
	if err := c.file.Close(); !errors.Is(err, os.ErrInvalid) {
		return err
	}
	return nil
}

// Stat returns the header of a content object, without checking its content.
func (r *Repo) Stat(sum object.Checksum) (object.Header, error) {
	c, err := r.OpenFile(sum)
	if err != nil {
		return object.Header{}, err
	}
	return c.Header, c.Close()
}

// bufferSize is the unit of copying, and the size up to which a file is hashed
// before any of it is written.
const bufferSize = 256 << 10

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// Copy is io.Copy through a reused buffer, since most objects are small.
func Copy(w io.Writer, r io.Reader) (int64, error) {
	buf := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buf)
	return io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{r}, buf[:])
}

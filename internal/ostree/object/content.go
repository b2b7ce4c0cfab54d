package object

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"
	"math"

	"github.com/sheaf/sheaf/internal/format/gvariant"
)

var archiveHeaderType = gvariant.MustType("(tuuuusa(ayay))")

// Header describes a content object: a regular file or a symlink.
type Header struct {
	Attrs
	Target string // of a symlink
	Size   int64  // of a regular file
}

// Check refuses what a content object cannot be.
func (h Header) Check() error {
	switch {
	case h.IsRegular() && (h.Target != "" || h.Size < 0), h.IsSymlink() && h.Size != 0:
		return errors.New("mode, size and symlink target disagree")
	case h.IsRegular():
		return nil
	case !h.IsSymlink():
		return fmt.Errorf("mode %#o is neither a regular file's nor a symlink's", h.Mode)
	case h.Target == "" || len(h.Target) > MaxTargetLen:
		return fmt.Errorf("symlink target of %d bytes", len(h.Target))
	case !gvariant.ValidString(h.Target):
		return fmt.Errorf("symlink target %q is not UTF-8", h.Target)
	}
	return nil
}

// framed serialises the header after the given leading fields, behind its
// length and four bytes of padding.
func (h Header) framed(lead ...gvariant.Value) []byte {
	fields := append(append(lead, h.Owner()...), gvariant.Uint32(0), gvariant.String(h.Target), h.Xattrs.Value())
	data := gvariant.Tuple(fields...).Data()
	return append(binary.BigEndian.AppendUint64(make([]byte, 0, 8+len(data)), uint64(len(data))<<32), data...)
}

// Hasher computes the checksum of a content object from the bytes written to it.
type Hasher struct{ hash.Hash }

// NewHasher starts the checksum of the object that has this header. The size is
// no part of it.
func (h Header) NewHasher() Hasher {
	hasher := Hasher{sha256.New()}
	hasher.Write(h.framed())
	return hasher
}

// Checksum returns the object's checksum.
func (h Hasher) Checksum() Checksum { return Checksum(h.Sum(nil)) }

// EncodeArchive returns the start of a .filez object. A regular file's content
// follows it as a raw deflate stream.
func (h Header) EncodeArchive() []byte { return h.framed(gvariant.Uint64(Swap64(uint64(h.Size)))) }

// ReadArchiveHeader reads the start of a .filez object, and no further.
func ReadArchiveHeader(r io.Reader) (Header, error) {
	var frame [8]byte
	if _, err := io.ReadFull(r, frame[:]); err != nil {
		return Header{}, truncated(err)
	}
	size := binary.BigEndian.Uint32(frame[:])
	if size > MaxHeaderSize {
		return Header{}, fmt.Errorf("header of %d bytes is over the limit of %d", size, MaxHeaderSize)
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(r, data); err != nil {
		return Header{}, truncated(err)
	}
	v, err := gvariant.Decode(archiveHeaderType, data)
	if err != nil {
		return Header{}, err
	}
	f := v.Fields()
	h := Header{Target: f[5].Str(), Size: int64(Swap64(f[0].Uint()))}
	if h.Attrs, err = AttrsOf(f[1:], f[6]); err != nil {
		return Header{}, err
	}
	if h.IsSymlink() {
		h.Size = 0 // some writers leave the target's length here
	}
	if f[4].Uint() != 0 || h.Size == math.MaxInt64 {
		return Header{}, errors.New("header has a device number or an impossible size")
	}
	return h, h.Check()
}

func truncated(err error) error {
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("read header: %w", err)
}

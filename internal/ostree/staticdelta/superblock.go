// Package staticdelta makes and applies ostree's static deltas.
//
// A delta is a superblock, which holds the new commit and lists the parts, and
// the parts, each an xz-compressed program that produces some of the new objects
// from its own payload and from old files. Nothing in a delta is trusted: every
// object that it produces is checked against its name.
//
// Limits: a superblock is at most MaxSuperblock bytes, a part's tables of modes
// and xattrs at most maxTable each, and its xz dictionary at most 64 MiB. Parts
// and files of any size are streamed through the repository's filesystem.
package staticdelta

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/object"
)

const (
	// MaxSuperblock leaves room for inline parts.
	MaxSuperblock = 1 << 30
	maxTable      = 16 << 20

	keyEndianness = "ostree.endianness"
	signedMagic   = "TDNGSTSO" // OSTSGNDT as a little-endian number
	listedSize    = 1 + len(object.Checksum{})
)

var (
	partHeaderType = gvariant.MustType("(uayttay)")
	fallbackType   = gvariant.MustType("(yaytt)")
	superblockType = gvariant.MustType("(a{sv}tayay" + object.CommitType.String() + "aya(uayttay)a(yaytt))")
	signedType     = gvariant.MustType("(taya{sv})")
	inlineType     = gvariant.MustType("(yay)")
)

// Superblock describes a delta.
type Superblock struct {
	ID     object.DeltaID
	Commit []byte // the new commit object
	// Detached is the commit's detached metadata, with its signatures.
	Detached object.Metadata
	Parts    []Part
	// Fallbacks are objects that the delta leaves to be fetched one by one.
	Fallbacks []Fallback
}

// Part describes one part.
type Part struct {
	Checksum object.Checksum // of its file
	Size     uint64          // of its file
	Produces uint64          // the bytes of its objects
	Objects  []object.Name
	Inline   []byte // its file, if the superblock holds that
}

// Fallback is an object that is not in any part.
type Fallback struct {
	Name              object.Name
	StoredSize, Plain uint64
}

// DecodeSuperblock reads a superblock. It unwraps one that has ed25519
// signatures, and does not check them.
func DecodeSuperblock(data []byte) (*Superblock, error) {
	if bytes.HasPrefix(data, []byte(signedMagic)) {
		signed, err := gvariant.Decode(signedType, data)
		if err != nil {
			return nil, err
		}
		data = signed.Fields()[1].Data()
	}
	v, err := gvariant.Decode(superblockType, data)
	if err != nil {
		return nil, err
	}
	f := v.Fields()
	s := &Superblock{Commit: f[4].Data()}
	if s.ID.From, err = object.OptionalChecksumOf(f[2]); err != nil {
		return nil, err
	}
	if s.ID.To, err = object.ChecksumOf(f[3]); err != nil {
		return nil, err
	}
	if err := s.ID.To.As(object.TypeCommit).Verify(object.Sum(s.Commit)); err != nil {
		return nil, fmt.Errorf("commit %s is corrupt: %w", s.ID.To, err)
	}
	if len(f[5].Data()) > 0 {
		return nil, errors.New("it depends on other deltas")
	}
	metadata := object.MetadataOf(f[0])
	if detached, ok := metadata.Get(s.ID.Path("commitmeta"), "a{sv}"); ok {
		s.Detached = object.MetadataOf(detached)
	}
	return s, s.decodeLists(metadata, f[6], f[7])
}

// sizeReader reads the sizes, which are in the byte order of the machine that
// made the delta. Where it did not say which, the smaller reading is the right one.
func sizeReader(metadata object.Metadata) func(gvariant.Value) uint64 {
	order, stated := metadata.Get(keyEndianness, "y")
	return func(v gvariant.Value) uint64 {
		switch {
		case !stated:
			return min(v.Uint(), object.Swap64(v.Uint()))
		case order.Uint() == 'B':
			return object.Swap64(v.Uint())
		}
		return v.Uint()
	}
}

func (s *Superblock) decodeLists(metadata object.Metadata, parts, fallbacks gvariant.Value) (err error) {
	size := sizeReader(metadata)
	inline := map[string][]byte{}
	for _, item := range metadata {
		if item.Value.Is(inlineType.String()) {
			inline[item.Key] = item.Value.Data()
		}
	}
	for i := range parts.Len() {
		f := parts.Index(i).Fields()
		part := Part{Size: size(f[2]), Produces: size(f[3]), Inline: inline[s.ID.Path(strconv.Itoa(i))]}
		if part.Checksum, err = object.ChecksumOf(f[1]); err == nil {
			part.Objects, err = decodeNames(f[4].Data())
		}
		if f[0].Uint() != 0 {
			err = errors.New("its version is newer than this program")
		}
		if err != nil {
			return fmt.Errorf("part %d: %w", i, err)
		}
		s.Parts = append(s.Parts, part)
	}
	for entry := range fallbacks.Elements() {
		f := entry.Fields()
		names, err := decodeNames(append([]byte{byte(f[0].Uint())}, f[1].Data()...))
		if err != nil || len(names) != 1 {
			return errors.New("invalid fallback object")
		}
		s.Fallbacks = append(s.Fallbacks, Fallback{names[0], size(f[2]), size(f[3])})
	}
	return nil
}

func decodeNames(list []byte) ([]object.Name, error) {
	var names []object.Name
	for ; len(list) > 0; list = list[listedSize:] {
		if t := object.Type(list[0]); len(list) < listedSize || t < object.TypeFile || t > object.TypeCommit {
			return nil, errors.New("invalid list of objects")
		}
		names = append(names, object.Checksum(list[1:listedSize]).As(object.Type(list[0])))
	}
	return names, nil
}

// Encode serialises the superblock. It takes its timestamp from the commit, so
// that the same commits always give the same delta.
func (s *Superblock) Encode() ([]byte, error) {
	commit, err := gvariant.Decode(object.CommitType, s.Commit)
	if err != nil {
		return nil, err
	}
	metadata := object.Metadata{{Key: keyEndianness, Value: gvariant.Byte('l')}}
	var parts, fallbacks []gvariant.Value
	for i, p := range s.Parts {
		var names []byte
		for _, name := range p.Objects {
			names = append(append(names, byte(name.Type)), name.Checksum[:]...)
		}
		parts = append(parts, gvariant.Tuple(gvariant.Uint32(0), p.Checksum.Value(),
			gvariant.Uint64(p.Size), gvariant.Uint64(p.Produces), gvariant.Bytes(names)))
		if p.Inline != nil {
			file := gvariant.Tuple(gvariant.Byte(p.Inline[0]), gvariant.Bytes(p.Inline[1:]))
			metadata = append(metadata, object.Item{Key: s.ID.Path(strconv.Itoa(i)), Value: file})
		}
	}
	for _, f := range s.Fallbacks {
		fallbacks = append(fallbacks, gvariant.Tuple(gvariant.Byte(byte(f.Name.Type)), f.Name.Checksum.Value(),
			gvariant.Uint64(f.StoredSize), gvariant.Uint64(f.Plain)))
	}
	if len(s.Detached) > 0 {
		metadata = metadata.With(s.ID.Path("commitmeta"), s.Detached.Value())
	}
	return gvariant.Tuple(metadata.Value(), commit.Fields()[5], s.ID.From.Value(), s.ID.To.Value(), commit,
		gvariant.Bytes(nil), gvariant.Array(partHeaderType, parts...), gvariant.Array(fallbackType, fallbacks...)).Data(), nil
}

package cpio

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
)

// Member is a member of an archive. Its body is data[Offset:Offset+Size]. Of
// the names of a hard-linked file, only one has a body.
type Member struct {
	Header
	Offset, Size int
}

// Is reports whether data starts like an archive.
func Is(data []byte) bool {
	return bytes.HasPrefix(data, []byte(magic)) || bytes.HasPrefix(data, []byte(magicCRC))
}

// Read lists the members of the archives at the start of data, which may follow
// each other with any number of zero bytes between. It stops at the first thing
// that is neither, such as the compressed archive that follows the microcode in
// an initramfs, and returns that offset as end. Trailers are not listed and, as
// in the kernel, not required.
//
// At a damaged member it returns the members before it, its offset and an
// error. Its memory is in proportion to len(data), whatever the headers claim.
func Read(data []byte) (members []Member, end int, err error) {
	for {
		end = len(data) - len(bytes.TrimLeft(data[end:], "\x00"))
		if !Is(data[end:]) {
			return members, end, nil
		}
		m, err := readMember(data[end:])
		if err != nil {
			return members, end, fmt.Errorf("cpio member at byte %d: %w", end, err)
		}
		m.Offset += end
		end = min(m.Offset+m.Size+padding(m.Size), len(data))
		if m.Name != trailer {
			members = append(members, m)
		}
	}
}

var errTruncated = errors.New("the archive is cut short")

// readMember parses the member at the start of data.
func readMember(data []byte) (Member, error) {
	if len(data) < headerSize {
		return Member{}, errTruncated
	}
	var fields [fieldCount * 4]byte
	if _, err := hex.Decode(fields[:], data[len(magic):headerSize]); err != nil {
		return Member{}, errors.New("its header is not hexadecimal")
	}
	field := func(i int) uint32 { return binary.BigEndian.Uint32(fields[4*i:]) }
	if size := field(fieldNameSize); size == 0 || size > MaxName+1 {
		return Member{}, fmt.Errorf("its name is missing or exceeds the limit of %d bytes", MaxName)
	}
	nameEnd := headerSize + int(field(fieldNameSize))
	offset := nameEnd + padding(nameEnd)
	if int64(offset)+int64(field(fieldSize)) > int64(len(data)) {
		return Member{}, errTruncated
	}
	// dracut-cpio pads names with more NULs to align bodies.
	name, _, ended := bytes.Cut(data[headerSize:nameEnd], []byte{0})
	if !ended {
		return Member{}, errors.New("its name has no end")
	}
	return Member{
		Header: Header{
			Name: string(name), Mode: Mode(field(fieldMode)), UID: field(fieldUID), GID: field(fieldGID),
			Mtime: field(fieldMtime), Major: field(fieldMajor), Minor: field(fieldMinor),
		},
		Offset: offset, Size: int(field(fieldSize)),
	}, nil
}

package ostreetar

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// A stream is a tar with random access. It reads ahead, because most reads are
// of a few blocks.
type stream struct {
	*io.SectionReader
	buffer [32 << 10]byte
	window []byte // the bytes at from
	from   int64
}

// peek returns between 1 and n bytes at an offset, valid until the next call.
func (s *stream) peek(offset, n int64) ([]byte, error) {
	if offset < s.from || offset >= s.from+int64(len(s.window)) {
		want := min(max(n, 4<<10), int64(len(s.buffer)), s.Size()-offset)
		if want <= 0 {
			return nil, malformed("it is cut short")
		}
		s.window = nil
		if got, err := s.ReadAt(s.buffer[:want], offset); int64(got) < want {
			return nil, fmt.Errorf("read ostree layer: %w", err)
		}
		s.window, s.from = s.buffer[:want], offset
	}
	rest := s.window[offset-s.from:]
	return rest[:min(n, int64(len(rest)))], nil
}

// copy writes n bytes from an offset.
func (s *stream) copy(w io.Writer, offset, n int64) error {
	for n > 0 {
		piece, err := s.peek(offset, n)
		if err != nil {
			return err
		}
		if _, err := w.Write(piece); err != nil {
			return err
		}
		offset, n = offset+int64(len(piece)), n-int64(len(piece))
	}
	return nil
}

// entry reads the entry at an offset. It returns nil at the end of the tar: a
// block of zeros, or less than a block.
func (s *stream) entry(offset int64) (*entry, error) {
	if s.Size()-offset < block {
		return nil, nil
	}
	var head bytes.Buffer
	e := &entry{}
	for {
		if err := s.copy(&head, offset+int64(head.Len()), block); err != nil {
			return nil, err
		}
		e.head = head.Bytes()
		if len(e.head) == block && [block]byte(e.head) == [block]byte{} {
			return nil, nil
		}
		kind := e.kind()
		e.body, e.size = offset+int64(len(e.head)), sizeField.number(e.header())
		if kind != 'L' && kind != 'K' && kind != 'x' {
			break
		}
		if e.end()-offset >= maxHead {
			return nil, malformed("an entry's headers are too long")
		}
		if err := s.copy(&head, e.body, padded(e.size)); err != nil {
			return nil, err
		}
		e.extend(kind, head.Bytes()[len(e.head):][:e.size])
	}
	header := e.header()
	if e.name == "" {
		e.name = nameField.text(header)
		if prefix := prefixField.text(header); prefix != "" && string(magicField.of(header)) == "ustar\x00" {
			e.name = prefix + "/" + e.name
		}
	}
	if e.link == "" {
		e.link = linkField.text(header)
	}
	if e.end() > s.Size() {
		return nil, malformed("it is cut short")
	}
	return e, nil
}

// extend takes note of a GNU long name or of PAX records.
func (e *entry) extend(kind byte, data []byte) {
	switch kind {
	case 'L':
		e.name = cString(data)
	case 'K':
		e.link = cString(data)
	default:
		for records := string(data); records != ""; {
			digits, _, _ := strings.Cut(records, " ")
			n, err := strconv.Atoi(digits)
			if err != nil || n < len(digits)+2 || n > len(records) {
				return
			}
			switch key, value, _ := strings.Cut(records[len(digits)+1:n-1], "="); key {
			case "path":
				e.name = value
			case "linkpath":
				e.link = value
			}
			records = records[n:]
		}
	}
}

// each calls visit for the entries from an offset up to another or to the end
// of the tar, and returns where it stopped.
func (s *stream) each(from, to int64, visit func(*entry) error) (int64, error) {
	for from < to {
		e, err := s.entry(from)
		if e == nil {
			return from, err
		}
		from = e.end()
		if err := visit(e); err != nil {
			return from, err
		}
	}
	return from, nil
}

package cpio

import (
	"fmt"
	"io"
	"strings"
)

// Writer writes one archive. The kernel makes no missing parents, so add each
// directory before its content.
type Writer struct {
	w       io.Writer
	members uint32
}

// NewWriter starts an archive on w.
func NewWriter(w io.Writer) *Writer { return &Writer{w: w} }

// Add writes a member.
func (w *Writer) Add(h Header, body []byte) error {
	switch {
	case h.Name == "" || h.Name == trailer || len(h.Name) > MaxName || strings.Contains(h.Name, "\x00"):
		return fmt.Errorf("cpio cannot hold a member named %q", h.Name)
	case int64(len(body)) > MaxSize:
		return fmt.Errorf("cpio member %q exceeds the limit of %d bytes", h.Name, int64(MaxSize))
	}
	w.members++
	return w.write(w.members, h, body)
}

// Close ends the archive. It does not close the underlying writer.
func (w *Writer) Close() error { return w.write(0, Header{Name: trailer}, nil) }

func (w *Writer) write(inode uint32, h Header, body []byte) error {
	fields := [fieldCount]uint32{
		fieldInode: inode, fieldMode: uint32(h.Mode), fieldUID: h.UID, fieldGID: h.GID, fieldLinks: 1, fieldMtime: h.Mtime,
		fieldSize: uint32(len(body)), fieldMajor: h.Major, fieldMinor: h.Minor, fieldNameSize: uint32(len(h.Name) + 1),
	}
	head := []byte(magic)
	for _, field := range fields {
		head = fmt.Appendf(head, "%08X", field)
	}
	head = append(append(head, h.Name...), 0)
	var zeros [3]byte
	for _, part := range [][]byte{head, zeros[:padding(len(head))], body, zeros[:padding(len(body))]} {
		if _, err := w.w.Write(part); err != nil {
			return err
		}
	}
	return nil
}

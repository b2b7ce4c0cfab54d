package ostreetar

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/sheaf/sheaf/internal/ostree/object"
)

// Restore writes the layer that has a stripped form, which need not be trusted.
func Restore(out io.Writer, stripped *io.SectionReader) error {
	s := &stream{SectionReader: stripped}
	first, err := s.entry(0)
	if err != nil {
		return err
	} else if first == nil {
		return malformed("it is empty")
	}
	o, err := s.outline(first.end(), true)
	if err != nil {
		return err
	}
	if modeField.number(first.header()) == sortedMode {
		slices.SortStableFunc(o.groups, byChecksum)
	}
	buffered := bufio.NewWriterSize(out, 128<<10)
	metadata := &stream{SectionReader: io.NewSectionReader(stripped, first.body, first.size)}
	var next int64
	w := &writer{from: s, out: buffered}
	if at := timeField.number(first.header()); at < first.size {
		paths := bufio.NewReader(io.NewSectionReader(stripped, first.body+at, first.size-at))
		w.directory = func() (string, error) {
			path, err := paths.ReadSlice(0)
			if errors.Is(err, io.EOF) || errors.Is(err, bufio.ErrBufferFull) {
				return "", malformed("a directory has no path")
			}
			return cString(path), err
		}
	}
	w.metadata = func(e *entry, name label) (written bool, err error) {
		if name != blank {
			return false, nil
		}
		next, err = w.restoreObject(e, metadata, next)
		return true, err
	}
	if err := w.all(o, func(g group) (label, label) { return blank, labelOf(g.sum) }); err != nil {
		return err
	}
	return buffered.Flush()
}

// restoreObject writes e with the object at an offset in metadata, and returns
// the offset of the next one.
func (w *writer) restoreObject(e *entry, metadata *stream, at int64) (int64, error) {
	var length bytes.Buffer
	if err := metadata.copy(&length, at, lengthSize); err != nil {
		return 0, err
	}
	at += lengthSize
	size, hash := int64(binary.LittleEndian.Uint32(length.Bytes())), sha256.New()
	if err := metadata.copy(hash, at, size); err != nil {
		return 0, err
	}
	sizeField.setNumber(e.header(), size)
	e.relabel(blank, labelOf(object.Checksum(hash.Sum(nil))))
	if _, err := w.Write(e.head); err != nil {
		return 0, err
	}
	if err := metadata.copy(w, at, size); err != nil {
		return 0, err
	}
	_, err := w.Write(make([]byte, padded(size)-size))
	return at + size, err
}

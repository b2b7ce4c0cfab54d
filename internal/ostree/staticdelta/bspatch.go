package staticdelta

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"

	"github.com/sheaf/sheaf/internal/delta/match"
)

// A bsdiff patch, in the variant that ostree embeds, is a series of records:
// three numbers, then as many bytes to add to the source's as the first says,
// then as many new bytes as the second. The third moves the position in the
// source. A number is 8 bytes, little-endian, with its sign in the top bit.
const (
	recordHeader = 24
	signBit      = 1 << 63
	// maxRun is the most that one record may cover: ostree reads it as a C int.
	maxRun = 1<<31 - 1
)

var errBadPatch = errors.New("malformed bsdiff patch")

// patchReader yields the size bytes that a patch makes of source.
type patchReader struct {
	patch            *bufio.Reader
	source           *io.SectionReader
	left             int64 // of the output, after the current record
	add, fresh, seek int64 // what remains of the current record
	at               int64 // in the source
	old              []byte
}

func (r *patchReader) Read(p []byte) (n int, err error) {
	for r.add == 0 && r.fresh == 0 {
		if r.left == 0 {
			return 0, io.EOF
		}
		if err := r.nextRecord(); err != nil {
			return 0, err
		}
	}
	remaining := &r.fresh
	if r.add > 0 {
		remaining = &r.add
	}
	p = p[:min(int64(len(p)), *remaining)]
	if _, err := io.ReadFull(r.patch, p); err != nil {
		return 0, errBadPatch
	}
	if r.add > 0 {
		err = r.addSource(p)
	}
	*remaining -= int64(len(p))
	return len(p), err
}

func (r *patchReader) nextRecord() error {
	var header [recordHeader]byte
	if _, err := io.ReadFull(r.patch, header[:]); err != nil {
		return errBadPatch
	}
	r.at += r.seek
	for i, field := range []*int64{&r.add, &r.fresh, &r.seek} {
		n := binary.LittleEndian.Uint64(header[8*i:])
		if *field = int64(n &^ signBit); n >= signBit {
			*field = -*field
		}
	}
	if min(r.add, r.fresh) < 0 || max(r.add, r.fresh) > maxRun || r.add+r.fresh > r.left || r.at < -1<<62 || r.at > 1<<62 {
		return errBadPatch
	}
	r.left -= r.add + r.fresh
	return nil
}

// addSource adds the source to p. Places outside the source count as zero.
func (r *patchReader) addSource(p []byte) error {
	start, end := max(r.at, 0), min(r.at+int64(len(p)), r.source.Size())
	at := r.at
	if r.at += int64(len(p)); start >= end {
		return nil
	}
	r.old = append(r.old[:0], make([]byte, end-start)...)
	if _, err := r.source.ReadAt(r.old, start); err != nil {
		return err
	}
	p = p[start-at:]
	for i, c := range r.old {
		p[i] += c
	}
	return nil
}

// writePatch writes the patch that spans describe. No file may be over maxRun.
func writePatch(w io.Writer, p *pair, spans []match.Span) error {
	// The first record starts at the beginning of both files.
	if len(spans) == 0 || spans[0].Target != 0 || spans[0].Offset != 0 {
		spans = append([]match.Span{{}}, spans...)
	}
	for i, s := range spans {
		next := match.Span{Target: p.target.Size(), Offset: s.Offset + s.Len}
		if i+1 < len(spans) {
			next = spans[i+1]
		}
		var header []byte
		for _, n := range []int64{s.Len, next.Target - s.End(), next.Offset - s.Offset - s.Len} {
			header = binary.LittleEndian.AppendUint64(header, uint64(max(n, -n))|uint64(n)&signBit)
		}
		if _, err := w.Write(header); err != nil {
			return err
		}
		err := p.eachDifference(s, func(_ int64, diff []byte) error {
			_, err := w.Write(diff)
			return err
		})
		if err == nil {
			err = p.copyTarget(w, s.End(), next.Target)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

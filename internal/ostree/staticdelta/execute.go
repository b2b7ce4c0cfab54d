package staticdelta

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// A part is a table of owners and modes, a table of xattrs, a payload, and
// operations, each a letter and some varints.
var (
	partType   = gvariant.MustType("(a(uuu)aa(ayay)ayay)")
	modesType  = gvariant.MustType("a(uuu)")
	xattrsType = gvariant.MustType("aa(ayay)")
)

const (
	opSplice      = 'S' // [mode, xattrs,] size, offset: a whole object from the payload
	opOpen        = 'o' // mode, xattrs, size: start a regular file
	opWrite       = 'w' // size, offset: from the source if one is set, else the payload
	opSetSource   = 'r' // offset of a checksum in the payload
	opUnsetSource = 'R'
	opPatch       = 'B' // offset, size: the whole file, by a bsdiff patch in the payload
	opClose       = 'c'
)

// machine runs the operations of one part.
type machine struct {
	txn           *repo.Txn
	modes, xattrs gvariant.Value
	payload       *io.SectionReader
	ops           *bufio.Reader
	err           error // the first malformed operand

	source   object.Checksum // zero while writes take from the payload
	opened   *repo.Random    // the last source that was needed
	openedAs object.Checksum
}

// execute produces the objects of an uncompressed part, in the order listed.
func execute(ctx context.Context, txn *repo.Txn, part *io.SectionReader, objects []object.Name) error {
	sections, err := gvariant.Sections(partType, part, part.Size())
	if err != nil {
		return err
	}
	m := machine{txn: txn, payload: sections[2], ops: bufio.NewReader(sections[3])}
	defer m.closeSource()
	if m.modes, err = readTable(modesType, sections[0]); err != nil {
		return err
	}
	if m.xattrs, err = readTable(xattrsType, sections[1]); err != nil {
		return err
	}
	for _, name := range objects {
		if err := cmp.Or(context.Cause(ctx), m.produce(ctx, name)); repo.IsDamage(err) {
			return err
		} else if err != nil {
			return fmt.Errorf("object %s: %w", name, err)
		}
	}
	return nil
}

func readTable(t *gvariant.Type, r io.Reader) (gvariant.Value, error) {
	data, err := disk.ReadAtMost(r, maxTable)
	if err != nil {
		return gvariant.Value{}, fmt.Errorf("table of attributes: %w", err)
	}
	return gvariant.Decode(t, data)
}

func (m *machine) fail(err error) {
	if m.err == nil {
		m.err = err
	}
}

func (m *machine) operand() int64 {
	n, err := binary.ReadUvarint(m.ops)
	if err != nil || n >= math.MaxInt64 {
		m.fail(errors.New("malformed operand"))
		return 0
	}
	return int64(n)
}

func (m *machine) slice(of *io.SectionReader, offset, size int64) *io.SectionReader {
	if size > of.Size()-offset {
		m.fail(fmt.Errorf("an operation reads %d bytes at %d of %d", size, offset, of.Size()))
		size = 0
	}
	return io.NewSectionReader(of, offset, size)
}

// next returns the next operation that does more than choose the source.
func (m *machine) next() byte {
	for m.err == nil {
		switch op, err := m.ops.ReadByte(); {
		case err != nil:
			m.fail(errors.New("the operations end early"))
		case op == opSetSource:
			_, err := io.ReadFull(m.slice(m.payload, m.operand(), int64(len(m.source))), m.source[:])
			m.fail(err)
		case op == opUnsetSource:
			m.source = object.Checksum{}
		default:
			return op
		}
	}
	return 0
}

func (m *machine) attrs() object.Attrs {
	mode, xattrs := m.operand(), m.operand()
	if mode >= int64(m.modes.Len()) || xattrs >= int64(m.xattrs.Len()) {
		m.fail(errors.New("an operation names attributes that the part lacks"))
		return object.Attrs{}
	}
	attrs, err := object.AttrsOf(m.modes.Index(int(mode)).Fields(), m.xattrs.Index(int(xattrs)))
	m.fail(err)
	return attrs
}

func (m *machine) produce(ctx context.Context, name object.Name) error {
	defer func() { m.source = object.Checksum{} }()
	op := m.next()
	if op != opSplice && (op != opOpen || name.Type != object.TypeFile) {
		m.fail(fmt.Errorf("unexpected operation %q", op))
		return m.err
	}
	var h object.Header
	if name.Type == object.TypeFile {
		h.Attrs = m.attrs()
	}
	if h.Size = m.operand(); op == opOpen {
		return m.assemble(ctx, name, h)
	}
	body := m.slice(m.payload, m.operand(), h.Size)
	switch {
	// A commit is in the superblock. One in a part would come without its tree.
	case m.err != nil || name.Type == object.TypeCommit || m.txn.Has(name):
		return m.err
	case name.Type != object.TypeFile:
		data, err := disk.ReadAtMost(body, object.MaxMetadataSize)
		if err != nil {
			return err
		}
		return m.txn.Receive(name, data)
	case h.IsSymlink():
		target, err := disk.ReadAtMost(body, object.MaxTargetLen)
		if h.Target, h.Size = string(target), 0; err != nil {
			return fmt.Errorf("symlink target: %w", err)
		}
	}
	return m.txn.ReceiveFile(ctx, name.Checksum, h, body)
}

// assemble runs the operations up to the next close.
func (m *machine) assemble(ctx context.Context, name object.Name, h object.Header) error {
	if m.err == nil && !m.txn.Has(name) {
		body := &assembly{next: func() io.Reader { return m.piece(ctx, h.Size) }}
		err := m.txn.ReceiveFile(ctx, name.Checksum, h, body)
		m.fail(err)
		return m.err
	}
	for op := m.next(); op != opClose && m.err == nil; op = m.next() {
		m.operand()
		m.operand()
	}
	return m.err
}

// piece returns the bytes of the next operation, or nil at the end of the file
// and on failure.
func (m *machine) piece(ctx context.Context, fileSize int64) io.Reader {
	var r io.Reader
	switch op := m.next(); op {
	case opWrite:
		size, offset, from := m.operand(), m.operand(), m.payload
		if !m.source.IsZero() {
			from = m.openSource(ctx)
		}
		r = m.slice(from, offset, size)
	case opPatch:
		offset, size := m.operand(), m.operand()
		r = &patchReader{patch: bufio.NewReaderSize(m.slice(m.payload, offset, size), 32<<10), source: m.openSource(ctx), left: fileSize}
	case opClose:
	default:
		m.fail(fmt.Errorf("unexpected operation %q", op))
	}
	if m.err != nil {
		return nil
	}
	return r
}

func (m *machine) openSource(ctx context.Context) *io.SectionReader {
	if m.opened == nil || m.openedAs != m.source {
		m.closeSource()
		opened, err := m.txn.OpenRandom(ctx, m.source, m.txn.ScratchDir())
		if err != nil {
			m.fail(fmt.Errorf("old file: %w", err))
			return m.payload
		}
		m.opened, m.openedAs = opened, m.source
	}
	return m.opened.SectionReader
}

func (m *machine) closeSource() {
	if m.opened != nil {
		_ = m.opened.Close()
		m.opened = nil
	}
}

// assembly reads one piece after another, and fills each buffer so that the file
// is not written a few bytes at a time.
type assembly struct {
	next    func() io.Reader
	current io.Reader
	done    bool
}

func (a *assembly) Read(p []byte) (total int, err error) {
	for total < len(p) {
		if a.current == nil && !a.done {
			a.current = a.next()
		}
		if a.done = a.current == nil; a.done {
			return total, io.EOF
		}
		n, err := a.current.Read(p[total:])
		if total += n; errors.Is(err, io.EOF) {
			a.current = nil
		} else if err != nil {
			return total, err
		}
	}
	return total, nil
}

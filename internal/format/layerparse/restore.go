package layerparse

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/sheaf/sheaf/internal/format/layerparse/predictor"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/deflate"
	"github.com/sheaf/sheaf/internal/format/lz/zstd"
)

// Restore streams a blob to w, given its parse and its tar. It reads both once,
// from front to back, and holds a few megabytes of each for every job.
//
// The parse is not trusted. Each part is written only after its checksum has
// matched, so after an accident, such as a damaged file in the tar, what was
// written is a true start of the blob. That is no defence against a forged
// parse: the caller limits the size and verifies the digest.
func Restore(ctx context.Context, w io.Writer, parse, tar io.Reader, opts Options) error {
	r := &restorer{parse: bufio.NewReader(parse), tar: tar, out: w}
	if err := r.readHeader(); err != nil {
		return err
	}
	return stages{r.read, r.predict, r.write}.run(ctx, opts.jobs(r.family))
}

// Every record takes a fixed time to set up, so a parse may have only one for
// each recordCost bytes of itself and its tar, and freeRecords more.
const recordCost, freeRecords = 4096, 4

type restorer struct {
	parse  *bufio.Reader
	tar    io.Reader
	out    io.Writer
	family lz.Family
	chain  *zstd.PartWriter
	// credit is the bytes of both inputs so far, less recordCost for each record.
	credit int64
}

func mismatch(cause error) error { return fmt.Errorf("%w: %v", ErrMismatch, cause) } //nolint:errorlint // the cause is no part of the contract

// readFailure tells the early end of an input from a failure to read it.
func readFailure(input string, err error) error {
	if err == io.EOF || err == io.ErrUnexpectedEOF { //nolint:errorlint // a wrapped one is the reader's own failure
		return fmt.Errorf("%w: the %s ends early", ErrMismatch, input)
	}
	return fmt.Errorf("read the %s: %w", input, err)
}

func (r *restorer) readHeader() error {
	var header [len(magic) + 2]byte
	if _, err := io.ReadFull(r.parse, header[:]); err != nil {
		return readFailure("parse", err)
	}
	r.family = lz.Family(header[len(magic)+1])
	switch v := header[len(magic)]; {
	case string(header[:len(magic)]) != magic:
		return fmt.Errorf("%w: it does not start as a parse does", ErrMismatch)
	case v != version:
		return fmt.Errorf("%w: it has version %d", ErrVersion, v)
	case mostJobs[r.family] == 0:
		return fmt.Errorf("%w: it is for an unknown compression", ErrVersion)
	}
	return nil
}

func (r *restorer) read(j *job) error {
	head, err := r.parse.Peek(binary.MaxVarintLen32)
	length, n := binary.Uvarint(head)
	switch {
	case n == 0 && err != nil:
		return readFailure("parse", err)
	case n <= 0 || length > maxRecord:
		return fmt.Errorf("%w: a record is too long", ErrMismatch)
	}
	_, _ = r.parse.Discard(n) // they were peeked at
	if length == 0 {
		return r.finish()
	}
	// The buffer grows with what arrives, not with what the parse claims.
	buffer := bytes.NewBuffer(j.encoded[:0])
	if _, err := io.CopyN(buffer, r.parse, int64(length)); err != nil {
		return readFailure("parse", err)
	}
	j.encoded = buffer.Bytes()
	size, err := j.open(j.encoded, r.family)
	if err != nil {
		return mismatch(err)
	}
	if r.credit += int64(len(j.encoded) + size - recordCost); r.credit < -freeRecords*recordCost {
		return fmt.Errorf("%w: it has too many records for its size", ErrMismatch)
	}
	j.part.Plain = reserve(j.part.Plain, size)[:size]
	if _, err := io.ReadFull(r.tar, j.part.Plain); err != nil {
		return readFailure("tar", err)
	}
	return nil
}

// finish returns errEnd if both inputs end here.
func (r *restorer) finish() error {
	if err := expectEnd("parse", r.parse); err != nil {
		return err
	}
	if err := expectEnd("tar", r.tar); err != nil {
		return err
	}
	return errEnd
}

func expectEnd(input string, r io.Reader) error {
	switch _, err := io.ReadFull(r, make([]byte, 1)); {
	case err == nil:
		return fmt.Errorf("%w: the %s goes on after its end", ErrMismatch, input)
	case err != io.EOF:
		return fmt.Errorf("read the %s: %w", input, err)
	}
	return nil
}

func (r *restorer) predict(j *job, p *predictor.Predictor) error {
	if err := j.decode(p); err != nil {
		return mismatch(err)
	}
	if j.part.Chained {
		return nil
	}
	return j.pack(&j.zstd)
}

func (r *restorer) write(j *job) error {
	if j.part.Chained {
		if r.chain == nil {
			r.chain = new(zstd.PartWriter)
		}
		if err := j.pack(r.chain); err != nil {
			return err
		}
	}
	for _, p := range [][]byte{j.packed, j.part.Verbatim} {
		if len(p) == 0 {
			continue
		}
		if _, err := r.out.Write(p); err != nil {
			return err
		}
	}
	return nil
}

// pack writes the part as the blob has it, and checks the result.
func (j *job) pack(w *zstd.PartWriter) (err error) {
	j.packed = reserve(j.packed, len(j.part.Plain)*65/64)
	if j.part.Family == lz.Zstd {
		j.packed, err = w.Append(j.packed, &j.part)
	} else {
		j.packed, err = deflate.AppendPart(j.packed, &j.part)
	}
	if err == nil && lz.Checksum(lz.Checksum(0, j.packed), j.part.Verbatim) != j.part.Check {
		err = errors.New("a part has the wrong checksum")
	}
	if err != nil {
		return mismatch(err)
	}
	return nil
}

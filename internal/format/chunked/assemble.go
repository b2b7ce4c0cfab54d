package chunked

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
)

// The kinds of line in tar-split data.
const (
	fileLine    = 1
	segmentLine = 2
)

var errDisagree = errors.New("the table of contents and the tar-split data list different files")

// Assemble writes the layer's tar stream, with one fetch for the tar-split
// data and one for each of p.Ranges.
func (p Plan) Assemble(w io.Writer, fetch Fetcher) error {
	framing, err := openFrame(fetch, p.toc.framing, p.toc.framingDigest, maxFraming)
	if err != nil {
		return fmt.Errorf("read tar-split data: %w", err)
	}
	defer framing.Close()
	return p.assemble(w, framing, fetch)
}

func (p Plan) assemble(w io.Writer, framing io.Reader, fetch Fetcher) error {
	decoder, err := newDecoder(nil)
	if err != nil {
		return err
	}
	defer decoder.Close()
	remote := rangeReader{fetch: fetch, pending: p.Ranges, decoder: decoder}
	defer remote.close()

	lines := bufio.NewScanner(framing)
	lines.Buffer(nil, maxFramingLine)
	buffer := make([]byte, 64<<10)
	next := 0
	for lines.Scan() {
		var line struct {
			Type    int    `json:"type"`
			Size    int64  `json:"size"`
			Payload []byte `json:"payload"`
		}
		if err := json.Unmarshal(lines.Bytes(), &line); err != nil {
			return fmt.Errorf("read tar-split data: %w", err)
		}
		switch {
		case line.Type == segmentLine:
			_, err = w.Write(line.Payload)
		case line.Type != fileLine:
			err = fmt.Errorf("read tar-split data: unknown type %d", line.Type)
		case line.Size == 0:
		case next == len(p.toc.Files) || p.toc.Files[next].Size != line.Size:
			err = errDisagree
		default:
			err = p.copyFile(w, next, &remote, buffer)
			next++
		}
		if err != nil {
			return err
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("read tar-split data: %w", err)
	}
	if next != len(p.toc.Files) {
		return errDisagree
	}
	return nil
}

func (p Plan) copyFile(w io.Writer, i int, remote *rangeReader, buffer []byte) error {
	f, open := p.toc.Files[i], p.held[i]
	if open == nil {
		open = func() (io.ReadCloser, error) { return remote.open(f.Frames) }
	}
	body, err := open()
	if err != nil {
		return err
	}
	defer body.Close()
	n, err := io.CopyBuffer(w, io.LimitReader(body, f.Size), buffer)
	if err == nil && n < f.Size {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return fmt.Errorf("read file %s: %w", f.Digest, err)
	}
	return nil
}

// A rangeReader moves forward through a plan's ranges.
type rangeReader struct {
	fetch   Fetcher
	pending []Range
	decoder *zstd.Decoder

	body io.ReadCloser
	// rest counts down to end, the offset at which the open range stops.
	rest io.LimitedReader
	end  int64
}

// open decompresses frames, which lie after those of the last call.
func (r *rangeReader) open(frames Range) (io.ReadCloser, error) {
	if frames.Offset >= r.end {
		r.close()
		next := r.pending[0]
		body, err := r.fetch(next)
		if err != nil {
			return nil, err
		}
		r.pending, r.body, r.end = r.pending[1:], body, next.end()
		r.rest = io.LimitedReader{R: bufio.NewReaderSize(body, 64<<10), N: next.Length}
	}
	if _, err := io.CopyN(io.Discard, &r.rest, frames.Offset-(r.end-r.rest.N)); err != nil {
		return nil, err
	}
	return io.NopCloser(r.decoder), r.decoder.Reset(io.LimitReader(&r.rest, frames.Length))
}

func (r *rangeReader) close() {
	if r.body != nil {
		_ = r.body.Close() // It was only read.
		r.body = nil
	}
}

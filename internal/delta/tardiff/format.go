// Package tardiff owns the tar-diff format, the payload of oci-delta: a magic,
// then a zstd stream of operations that rebuild a tar from the old image's
// files. It writes version 1 and reads versions 1 and 2.
// docs/formats/oci-delta.md describes the format.
package tardiff

import (
	"context"
	"errors"
	"io"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta/codec"
)

// MediaType is the media type of a payload.
const MediaType = "application/vnd.tar-diff"

const (
	magicV1 = "tardf1\n\x00"
	magicV2 = "tardf2\n\x00"
)

// An opcode is followed by a number n, as a uvarint, and some by n bytes.
type opcode byte

const (
	opData opcode = iota // emit the bytes
	opOpen               // the bytes are a path: make it the source, at offset 0
	opCopy               // emit n bytes of the source
	opAdd                // emit the sums of the bytes and n bytes of the source
	opSeek               // move to offset n of the source
	opZstd               // version 2: emit the bytes as decompressed with the source as dictionary
)

// The limits on what is read. They are those of upstream's decoders.
const (
	maxPath       = 4096
	maxWindow     = 512 << 20
	maxDictionary = 512 << 20
)

// ErrDamaged is matched by errors that are the payload's fault.
var ErrDamaged = errors.New("the tar-diff is damaged")

// Codec is the tar-diff format. Its payloads are independent of each other.
type Codec struct{}

// NewDecoder implements [codec.Codec]. The decoder is a [codec.Blamer].
func (Codec) NewDecoder(_ context.Context, job codec.DecodeJob) (codec.Decoder, error) {
	return decoder{job}, nil
}

// LeastMemory implements [codec.Codec]. A payload streams.
func (Codec) LeastMemory(*io.SectionReader) (int64, error) { return 0, nil }

type decoder struct{ job codec.DecodeJob }

func (d decoder) Tar(ctx context.Context, diffID digest.Digest) (io.ReadCloser, error) {
	payload, err := d.job.Payloads(ctx, diffID)
	if err != nil {
		return nil, err
	}
	return newReader(ctx, fromStart(payload), d.job.Files, d.job.Memory)
}

func (decoder) Close() error { return nil }

// fromStart reads a payload without disturbing its other readers.
func fromStart(payload *io.SectionReader) io.Reader {
	return io.NewSectionReader(payload, 0, payload.Size())
}

// Package splitstream owns the file format in which composefs-rs keeps a stream
// whose large parts are objects of the pool. All numbers are little-endian.
//
//	header       "SplitStream", version 0, flags, algorithm, log2 block size, range of info
//	info         ranges of the four sections, content type, size of the whole stream
//	stream refs  digests of other splitstreams
//	object refs  digests of objects, in order of first use
//	named refs   zstd of "index:name\x00", sorted by name
//	stream       zstd of chunks: int64 n, then -n bytes if n < 0, else object n
package splitstream

import (
	"encoding/binary"

	"github.com/sheaf/sheaf/internal/format/fsverity"
)

const (
	magic      = "SplitStream"
	headerSize = 32
	infoSize   = 80
)

// Limits of the reader.
const (
	maxRefs      = 10_000_000
	maxNamedSize = 16 << 20
	maxWindow    = 128 << 20
)

// ContentType says what a stream is, in eight ASCII bytes.
type ContentType string

// The content types of OCI images.
const (
	Layer    ContentType = "ocilayer"
	Config   ContentType = "ociconfg"
	Manifest ContentType = "ocimanif"
)

// Refs is what a splitstream refers to.
type Refs struct {
	Streams []fsverity.Digest
	Objects []fsverity.Digest
}

// span is a range of file offsets.
type span struct{ start, end uint64 }

func readSpan(b []byte) span {
	return span{binary.LittleEndian.Uint64(b), binary.LittleEndian.Uint64(b[8:])}
}

func (s span) append(b []byte) []byte {
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(b, s.start), s.end)
}

// Package codec is the seam between a delta's envelope and the formats of its
// payloads. A codec turns the changed layers of an image into one payload each,
// and back, given the files of the old image. It knows nothing of manifests,
// stores or registries, and the envelope checks every result against its digest.
package codec

import (
	"context"
	"io"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/memory"
)

// A Codec is one payload format.
type Codec interface {
	// Encode writes one payload for each of job.Layers. The bytes must not
	// depend on job.Jobs.
	Encode(ctx context.Context, job EncodeJob) (Report, error)
	// NewDecoder prepares to rebuild any of job.Payloads. It does no long work;
	// ctx lasts as long as the Decoder.
	NewDecoder(ctx context.Context, job DecodeJob) (Decoder, error)
	// Explain says where the bytes of one payload went, without the old image.
	Explain(ctx context.Context, payload *io.SectionReader) (Costs, error)
	// LeastMemory is [Demand.Memory] for one payload. It reads only its start,
	// which has not been checked against a digest.
	LeastMemory(payload *io.SectionReader) (int64, error)
}

// A Version is a version of a payload format. The first is 1.
type Version int

// A File is an open file of the old image. ReadAt may be called concurrently.
type File interface {
	io.ReaderAt
	io.Closer
	Size() int64
}

// Files are the old image's files. They are safe for concurrent use.
type Files interface {
	// Open opens the regular file at a path such as "usr/bin/bash" in the merged
	// tree. The path is untrusted: no path reaches outside the tree. If there
	// is no such file, the error matches fs.ErrNotExist.
	Open(path string) (File, error)
}

// An OldFile is a non-empty regular file that payloads may refer to.
type OldFile struct {
	// Path is the name by which payloads must refer to it: valid UTF-8, at most
	// 4096 bytes, and present in every kind of source.
	Path string
	// Names are all its names, hardlinks included, to find similar files by.
	Names []string
	Size  int64
	// Private says that only some users may read the file once it is installed.
	Private bool
}

// A Layer is one stream to encode: a layer's tar, or a loose blob such as a
// kernel, which is given as a single member with nothing around it.
type Layer struct {
	DiffID digest.Digest // of Tar; unique within a job
	Tar    *io.SectionReader
	// Members are the non-empty file bodies in Tar, in order. All else is framing.
	Members []Member
	Out     io.Writer // takes the payload
}

// A Member is the body of a regular file within a layer.
type Member struct {
	// Names holds the entry's clean path, then those of its hardlinks.
	Names        []string
	Offset, Size int64
}

// An EncodeJob is all that a codec sees of two images.
type EncodeJob struct {
	Old    []OldFile // sorted by Path
	Files  Files     // opens Old
	Layers []Layer   // in the image's order
	Jobs   int       // at least 1
	// ZstdLevel, if not zero, is the level for a format that ends in zstd.
	ZstdLevel int
	// MaxApplyMemory, if not zero, is the memory that decoding may take.
	MaxApplyMemory int64
	TempDir        string // on the output's filesystem
	// OldCommit is the checksum of the ostree commit that the old image was
	// exported from, if any. Files then opens that commit's objects.
	OldCommit string
	// Unsure are the old files that no base is sure to have at a path, so they have none.
	Unsure []OldFile
	// Memory is told what encoding holds. It sets no limit.
	Memory *memory.Budget
}

// A Report is what Encode has to say beyond its payloads.
type Report struct {
	// Opaque is how many payload bytes are compressed data that the codec could
	// not see into.
	Opaque int64
	// Demand is zero if the codec streams, and so asks no more than a layer does.
	Demand Demand
}

// A Demand is what decoding asks of a machine.
type Demand struct {
	// Memory is the lowest limit under which the whole program can do it.
	Memory int64
	// Work is the CPU time on the reference machine, and SerialWork the part of it
	// that no number of cores shortens.
	Work, SerialWork time.Duration
}

// A DecodeJob is the payloads of one Encode, and the files they refer to.
type DecodeJob struct {
	Files Files
	// Payloads returns the payload for a diff_id, checked against its digest. It
	// may have to download it first. It is safe for concurrent use, and the
	// result stays valid until the Decoder is closed.
	Payloads func(ctx context.Context, diffID digest.Digest) (*io.SectionReader, error)
	DiffIDs  []digest.Digest // those that have payloads, in the order of Encode
	Jobs     int             // at least 1
	TempDir  string          // on the destination's filesystem
	Reserve  int64           // the free space to leave there; disk.DefaultReserve if 0
	Memory   *memory.Budget  // what does not fit there spills to TempDir
}

// A Decoder rebuilds layers: any of them, in any order, any number of times,
// and concurrently.
type Decoder interface {
	Tar(ctx context.Context, diffID digest.Digest) (io.ReadCloser, error)
	io.Closer
}

// A Blamer is a Decoder that can say why a layer came out wrong.
type Blamer interface {
	// Blame returns an error that names a damaged old file which the layer
	// draws on, or nil if it finds none.
	Blame(ctx context.Context, diffID digest.Digest) error
}

// Costs account for the bytes of a payload.
type Costs struct {
	// Kinds are the codec's own categories, such as "new data".
	Kinds map[string]int64
	Files []FileCost
	// ApplyMemory is the memory with which decoding spills nothing, and
	// LeastMemory the least that will do, if the payload states them.
	ApplyMemory, LeastMemory int64
}

// A FileCost is one file's share of a payload.
type FileCost struct {
	Path    string
	Size    int64    // of the file
	Cost    int64    // in the payload; it may be an estimate
	Sources []string // old files that it draws on
	// Kinds divide Cost as Costs.Kinds divide the payload, if the codec can tell.
	Kinds map[string]int64
}

// NewFile makes a File of the first size bytes of r. Closing it closes c.
func NewFile(r io.ReaderAt, size int64, c io.Closer) File {
	return file{io.NewSectionReader(r, 0, size), c}
}

type file struct {
	*io.SectionReader
	io.Closer
}

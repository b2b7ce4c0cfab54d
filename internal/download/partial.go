package download

import (
	"io"
	"os"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
)

// A Partial is a download made of pieces that have no digests of their own,
// such as ranges of a layer. A later run that asks for the same pieces in the
// same order gets them from disk. Its user verifies what it makes of them.
type Partial struct {
	file *disk.File
	out  io.Writer
	// held is the size of the file; next is where the next piece starts in it.
	held, next int64
	// rest is the unread end of the last piece, and source its connection.
	rest   io.Reader
	source io.Closer
}

// PartialSize is how many bytes earlier runs have left under key.
func (d Dir) PartialSize(key digest.Digest) int64 {
	return d.Held(v1.Descriptor{Digest: key, Size: image.UnknownSize})
}

// OpenPartial opens the pieces kept under key, which the caller must have to
// itself. They stay until Drop.
func (d Dir) OpenPartial(key digest.Digest) (*Partial, error) {
	held := d.PartialSize(key)
	f, err := disk.OpenFile(d.File(key), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	return &Partial{file: f, out: d.Scratch.Guard().Writer(f), held: held}, nil
}

// Next returns the next piece. For what is not on disk it calls fetch, with
// the number of leading bytes to leave out.
func (p *Partial) Next(length int64, fetch func(skip int64) (io.ReadCloser, error)) (io.ReadCloser, error) {
	if p.source != nil {
		// A decompressor may stop short of a frame's checksum.
		if _, err := io.Copy(io.Discard, p.rest); err != nil {
			return nil, err
		}
		p.hangUp()
	}
	have := min(max(p.held-p.next, 0), length)
	piece := io.NewSectionReader(p.file, p.next, have)
	if p.next += length; have == length {
		return io.NopCloser(piece), nil
	}
	source, err := fetch(have)
	if err != nil {
		return nil, err
	}
	p.source, p.rest = source, io.TeeReader(source, p.out)
	return io.NopCloser(io.MultiReader(piece, p.rest)), nil
}

func (p *Partial) hangUp() {
	if p.source != nil {
		_ = p.source.Close() // It was only read.
		p.source = nil
	}
}

// Close keeps what has been fetched.
func (p *Partial) Close() error {
	p.hangUp()
	return p.file.Close()
}

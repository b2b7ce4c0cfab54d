// Package layerparse owns the parse of a layer: a small blob that turns the
// layer's tar back into the exact compressed bytes that a registry holds.
//
// A gzip or zstd file is cut into parts of about a megabyte of tar. For each,
// the parse has a record of what the tar does not tell: the blocks' framing, and
// corrections to the matches that package predictor expects the encoder to have
// found. docs/formats/layer-parse.md is the specification.
package layerparse

import (
	"errors"
	"runtime"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// MediaType is that of a parse in a registry.
const MediaType = "application/vnd.sheaf.layer.parse.v1"

// A parse starts with the magic, the version, and the lz.Family of the blob.
const (
	magic   = "sheafparse"
	version = 1
)

var (
	// ErrUnsupported means that a blob is not compressed in a way that can be
	// parsed, or that its parse failed the proof. The caller keeps the blob.
	ErrUnsupported = errors.New("the layer cannot be parsed")
	// ErrMismatch means that a parse is damaged, or that the tar is not the
	// one that it was made for.
	ErrMismatch = errors.New("the parse is damaged or does not belong to this tar")
	// ErrVersion means that a parse is in a later format.
	ErrVersion = errors.New("the parse needs a later release")
)

// Options do not change what is written.
type Options struct {
	// Jobs is the most cores to use. Zero means all. No more than three are used.
	Jobs int
	// TempDir is where [Make] keeps a parse until it is proved. Empty means
	// the system's directory for temporary files.
	TempDir string
}

// mostJobs keeps the memory of a restore near 64 MB on any machine. zstd needs
// larger tables, and a long frame needs its window.
var mostJobs = map[lz.Family]int{lz.Gzip: 3, lz.Zstd: 2}

func (o Options) jobs(family lz.Family) int {
	if o.Jobs < 1 {
		o.Jobs = runtime.GOMAXPROCS(0)
	}
	return min(o.Jobs, mostJobs[family])
}

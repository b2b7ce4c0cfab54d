package compression

import (
	"io"

	"github.com/klauspost/compress/zstd"
)

// NewZstdWriter compresses at the default level, on one core.
func NewZstdWriter(w io.Writer) io.WriteCloser {
	z, _ := zstd.NewWriter(w, zstd.WithEncoderConcurrency(1), zstd.WithZeroFrames(true)) // fails only for other options
	return z
}

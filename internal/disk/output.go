package disk

import (
	"io"
	"os"
	"path/filepath"
)

// Output is a file that a user asked for.
type Output interface {
	io.Writer
	// Commit finishes the output. A regular file appears only now, whole and durable.
	Commit() error
	// Discard drops a regular file that was not committed.
	Discard()
}

// NewOutput opens what a user named as output. "-" is standard output, and a
// pipe or device is written to as it is. A symlink is followed, not replaced.
func NewOutput(path string) (Output, error) {
	if path == "-" {
		return stream{os.Stdout}, nil
	}
	if isStream(path) {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		return stream{f}, err
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	return NewPending(path, 0o666)
}

// OutputDir is where the temporary files for an output belong: beside it, or
// for a stream in fallback.
func OutputDir(path, fallback string) string {
	if path == "-" || isStream(path) {
		return fallback
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return path
	}
	return filepath.Dir(filepath.Clean(path))
}

func isStream(path string) bool {
	info, err := os.Stat(path)
	return path == "/dev/stdout" || (err == nil && !info.Mode().IsRegular() && !info.IsDir())
}

type stream struct{ *os.File }

func (s stream) Commit() error {
	if s.File == os.Stdout {
		return nil
	}
	return s.Close()
}

func (s stream) Discard() { _ = s.Commit() }

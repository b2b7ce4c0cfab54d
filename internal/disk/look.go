package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Exists is false only when it is certain that nothing is at path.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// SameFile reports whether two paths lead to one file.
func SameFile(a, b string) bool {
	x, errX := os.Stat(a)
	y, errY := os.Stat(b)
	return errX == nil && errY == nil && os.SameFile(x, y)
}

// Nearest returns path if it exists, and else the directory in which it would
// begin to be made: one that tells its filesystem.
func Nearest(path string) string {
	for _, err := os.Stat(path); err != nil && path != filepath.Dir(path); _, err = os.Stat(path) {
		path = filepath.Dir(path)
	}
	return path
}

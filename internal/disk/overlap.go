package disk

import (
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Overwrites reports whether writing output would change the file input, or a
// file that exists below the directory input, however the two are spelled.
// "-" is standard output, or standard input.
func Overwrites(output, input string) bool {
	out, err := statOr(output, os.Stdout)
	// A terminal, pipe or socket may be read and written at once.
	if err != nil || out.Mode()&(fs.ModeCharDevice|fs.ModeNamedPipe|fs.ModeSocket) != 0 {
		return false
	}
	in, err := statOr(input, os.Stdin)
	if err != nil {
		return false
	}
	if os.SameFile(out, in) {
		return true
	}
	return in.IsDir() && output != "-" && isBelow(output, in)
}

func isBelow(path string, ancestor fs.FileInfo) bool {
	dir, err := filepath.EvalSymlinks(path)
	if err == nil && !filepath.IsAbs(dir) {
		var working string
		working, err = unix.Getwd() // unlike $PWD, this passes through no symlink
		dir = filepath.Join(working, dir)
	}
	for err == nil && dir != "/" {
		dir = filepath.Dir(dir)
		if info, err := os.Stat(dir); err == nil && os.SameFile(info, ancestor) {
			return true
		}
	}
	return false
}

func statOr(path string, standard *os.File) (fs.FileInfo, error) {
	if path == "-" {
		return standard.Stat()
	}
	return os.Stat(path)
}

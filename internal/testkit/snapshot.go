package testkit

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"
)

// Snapshot describes the regular files and symlinks below dir, by path, so that
// a test can tell whether any changed.
func Snapshot(t Fataler, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	Check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.Type() == fs.ModeSymlink:
			files[path], err = os.Readlink(path)
		case entry.Type().IsRegular():
			var data []byte
			data, err = os.ReadFile(path)
			files[path] = fmt.Sprintf("%x", sha256.Sum256(data))
		}
		return err
	}))
	return files
}

// Unchanged returns a check that no file below dir has changed, come or gone
// since the call.
func Unchanged(t testing.TB, dir string) func() {
	t.Helper()
	before := Snapshot(t, dir)
	return func() {
		t.Helper()
		if !maps.Equal(before, Snapshot(t, dir)) {
			t.Errorf("%s has changed", dir)
		}
	}
}

package testkit

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/opencontainers/go-digest"
)

// Unchanged returns a check that no regular file below dir has changed, come or
// gone since the call.
func Unchanged(t testing.TB, dir string) func() {
	t.Helper()
	snapshot := func() map[string]digest.Digest {
		files := map[string]digest.Digest{}
		Check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				var data []byte
				data, err = os.ReadFile(path)
				files[path] = digest.FromBytes(data)
			}
			return err
		}))
		return files
	}
	before := snapshot()
	return func() {
		t.Helper()
		if !maps.Equal(before, snapshot()) {
			t.Errorf("%s has changed", dir)
		}
	}
}

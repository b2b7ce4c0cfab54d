// Package storetest owns stores with images in them, for the tests of the
// packages above the store.
package storetest

import (
	"os"
	"testing"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view"
)

// Open makes a store in dir, and closes it when the test ends.
func Open(t testing.TB, dir string) *store.Store {
	t.Helper()
	s, err := store.Open(t.Context(), dir, store.Options{Create: true, Reserve: 1})
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, s.Close()) })
	return s
}

// Add stores an image of one layer without a name, and returns it as a view is given it.
func Add(t testing.TB, s *store.Store, entries ...testkit.Entry) *view.Image {
	t.Helper()
	built := testkit.Image{Layers: [][]byte{testkit.Tar(entries...)}}.Build()
	source, err := image.Load(t.Context(), image.Blobs(built.Blobs), built.Descriptor)
	testkit.Check(t, err)
	added, err := s.Add(t.Context(), trust.BuiltHere(source), store.AddOptions{})
	testkit.Check(t, err)
	img, err := s.Load(t.Context(), added.Record)
	testkit.Check(t, err)
	return view.Load(t.Context(), s, img)
}

// ObjectPath returns the pool's file for a path in an image.
func ObjectPath(t testing.TB, img *view.Image, path string) string {
	t.Helper()
	files, err := img.Tree()
	testkit.Check(t, err)
	return files.Lookup(path).Body.(tree.Object).Path()
}

// Flip inverts one byte of a file, in place.
func Flip(t testing.TB, path string, offset int64) {
	t.Helper()
	testkit.Check(t, os.Chmod(path, 0o644))
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	testkit.Check(t, err)
	defer f.Close()
	b := make([]byte, 1)
	_, err = f.ReadAt(b, offset)
	testkit.Check(t, err)
	_, err = f.WriteAt([]byte{^b[0]}, offset)
	testkit.Check(t, err)
}

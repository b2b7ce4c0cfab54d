package bootc

import (
	"bytes"
	"io"
	"testing"

	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/bootctest"
	"github.com/sheaf/sheaf/internal/tree"
)

// FuzzChunks replaces the content of one file in the layers that ostree wrote.
func FuzzChunks(f *testing.F) {
	built := bootctest.Sample(1, 2).Chunked()
	var layers []tree.Layer
	var files []*tree.Inode
	for _, l := range built.Manifest.Layers {
		plain, _, err := compression.NewReader(bytes.NewReader(built.Blobs[l.Digest]))
		testkit.Check(f, err)
		scanner := tarscan.NewScanner(plain, io.Discard)
		entries, err := tree.ReadLayer(scanner, func(tarscan.Header) (tree.Body, error) {
			data, err := io.ReadAll(scanner)
			return tree.Inline(data), err
		})
		testkit.Check(f, err)
		layers = append(layers, tree.Layer{Entries: entries})
		for _, e := range entries {
			if e.Kind == tree.Add && e.Inode.IsRegular() && e.Inode.Size() < 1000 {
				data, err := tree.ReadAll(e.Inode.Body)
				testkit.Check(f, err)
				f.Add(uint(len(files)), data)
				files = append(files, e.Inode)
			}
		}
	}
	_, _, err := readChunks(layers)
	testkit.Check(f, err)
	f.Fuzz(func(t *testing.T, which uint, content []byte) {
		file := files[which%uint(len(files))]
		defer func(original tree.Body) { file.Body = original }(file.Body)
		file.Body = tree.Inline(content)
		if _, trees, err := readChunks(layers); err == nil && len(trees) != len(layers) {
			t.Fatalf("%d layers give %d trees", len(layers), len(trees))
		}
	})
}

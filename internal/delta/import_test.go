package delta

import (
	"bytes"
	"sync/atomic"
	"testing"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
)

// importInto imports into a store that holds one large file a layer in which
// that file has the given content, and counts the writes.
func importInto(t *testing.T, held, content []byte) (store.Added, int64) {
	st, err := store.Open(t.Context(), t.TempDir(), store.Options{Create: true})
	testkit.Check(t, err)
	defer st.Close()
	old := ofLayers(t, testkit.Tar(testkit.File("large", held)))
	layer := testkit.Tar(testkit.File("large", content), testkit.Dir("new"))
	d := makeDelta(t, old, ofLayers(t, layer), CreateOptions{})
	added, err := st.Add(t.Context(), trust.BuiltHere(old), store.AddOptions{})
	testkit.Check(t, err)
	stored, err := st.Load(t.Context(), added.Record)
	testkit.Check(t, err)
	img, err := d.Apply(t.Context(), Base{Image: stored}, st.Scratch())
	testkit.Check(t, err)
	defer img.Close()

	var writes atomic.Int64
	restore := disk.InjectFaults(func(op disk.Op, _ string) error {
		if op == disk.OpWrite {
			writes.Add(1)
		}
		return nil
	})
	added, err = st.Add(t.Context(), trust.BuiltHere(img), store.AddOptions{})
	restore()
	testkit.Check(t, err)
	img.Source = st.Source()
	_, err = img.Unpack(t.Context(), img.Layers, image.Scratch{Dir: t.TempDir()})
	testkit.Check(t, err)
	return added, writes.Load()
}

func TestImportDoesNotRewriteUnchangedFiles(t *testing.T) {
	large := testkit.Noise(1, 3<<20+5)
	_, baseline := importInto(t, program, program)
	if _, writes := importInto(t, large, large); writes != baseline {
		t.Errorf("%d writes with an unchanged large file, and %d with a small one", writes, baseline)
	}
	changed := bytes.Clone(large)
	changed[2<<20+9]++
	for _, content := range [][]byte{changed, large[:2<<20], append(large, 0), large[:100]} {
		added, _ := importInto(t, large, content)
		if added.Pool.Bytes < int64(len(content)) || added.Pool.Unshared != 0 {
			t.Errorf("a file of %d bytes added %+v", len(content), added.Pool)
		}
	}
}

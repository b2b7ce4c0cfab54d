package store_test

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	tk "github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
)

// fastDir is a directory whose syncs cost nothing, where the machine has one.
func fastDir(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "sheaf-test-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// skipIfShort spares the race detector a test that is large and has no more
// goroutines than the others.
func skipIfShort(t *testing.T) {
	if testing.Short() {
		t.Skip("too large for -short")
	}
}

func newStore(t testing.TB) *store.Store { return openStore(t, fastDir(t)) }

func openStore(t testing.TB, dir string) *store.Store {
	t.Helper()
	st, err := store.Open(context.Background(), dir, store.Options{Create: true, Reserve: 1 << 20})
	tk.Check(t, err)
	t.Cleanup(func() { _ = st.Close() })
	return st
}

// countingSource counts how often each blob is opened.
type countingSource struct {
	image.Blobs
	mu     sync.Mutex
	opened map[digest.Digest]int
}

func (c *countingSource) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.opened[desc.Digest]++
	return c.Blobs.Blob(ctx, desc)
}

func opens(img *image.Image) (total int) {
	for _, n := range img.Source.BlobSource.(*countingSource).opened {
		total += n
	}
	return total
}

func load(t tk.Fataler, built tk.Built) *image.Image {
	t.Helper()
	img, err := image.Load(context.Background(), image.Blobs(built.Blobs), built.Descriptor)
	tk.Check(t, err)
	img.Source.BlobSource = &countingSource{Blobs: image.Blobs(built.Blobs), opened: map[digest.Digest]int{}}
	return img
}

func imageOf(t tk.Fataler, layers ...[]byte) *image.Image {
	t.Helper()
	return load(t, tk.Image{Layers: layers}.Build())
}

// noiseLayer has a file of each kind that the pool tells apart.
func noiseLayer(seed uint64) []byte {
	name := fmt.Sprintf("dir%d/", seed)
	return tk.Tar(tk.File(name+"inline", tk.Noise(seed, 64)), tk.File(name+"object", tk.Noise(seed, 5000)))
}

func add(t tk.Fataler, st *store.Store, img *image.Image, names ...string) store.Added {
	t.Helper()
	added, err := st.Add(context.Background(), trust.BuiltHere(img), store.AddOptions{Names: names, KeepBlobs: true})
	tk.Check(t, err)
	return added
}

// wantReplay checks that the pool gives back exactly these layers for the image.
func wantReplay(t tk.Fataler, st *store.Store, ref string, layers ...[]byte) *image.Image {
	t.Helper()
	img, err := st.Image(context.Background(), ref)
	tk.Check(t, err)
	for i, want := range layers {
		r, err := st.Tar(context.Background(), img.Layers[i])
		tk.Check(t, err)
		got, err := io.ReadAll(r)
		tk.Check(t, cmp.Or(err, r.Close()))
		if !bytes.Equal(got, want) {
			t.Fatalf("layer %d replays as %d other bytes; want %d", i, len(got), len(want))
		}
	}
	return img
}

func wantClean(t tk.Fataler, st *store.Store) {
	t.Helper()
	report, err := st.Fsck(context.Background())
	if err != nil || len(report.Problems) > 0 {
		t.Fatalf("fsck: %v, %+v", err, report)
	}
}

// wantRefused checks that adding img fails as described, and changes nothing.
func wantRefused(t *testing.T, st *store.Store, img *image.Image, parts ...string) {
	t.Helper()
	before := tk.Snapshot(t, st.Dir())
	_, err := st.Add(t.Context(), trust.BuiltHere(img), store.AddOptions{Names: []string{"refused"}, KeepBlobs: true})
	tk.WantError(t, err, parts...)
	if strings.Contains(err.Error(), "\n") || !maps.Equal(before, tk.Snapshot(t, st.Dir())) {
		t.Fatalf("the error %q has several lines, or the store changed", err)
	}
}

// listing describes a tree, a line a path. A further name of a file shows as a link.
func listing(t tk.Fataler, files *tree.Tree) string {
	var out strings.Builder
	first := map[*tree.Inode]string{}
	for path, n := range files.Walk() {
		if name, ok := first[n]; ok {
			fmt.Fprintf(&out, "%q = %q\n", path, name)
			continue
		}
		if first[n] = path; path == "" {
			continue
		}
		fmt.Fprintf(&out, "%q %o", path, n.Mode)
		note := func(show bool, text string) {
			if show {
				out.WriteString(" " + text)
			}
		}
		note(n.UID+n.GID > 0, fmt.Sprintf("%d:%d", n.UID, n.GID))
		note(n.Mtime.Unix() != 0, fmt.Sprintf("@%d", n.Mtime.Unix()))
		note(n.Major > 0, fmt.Sprintf("%d,%d", n.Major, n.Minor))
		note(n.Xattrs != nil, fmt.Sprintf("%q", n.Xattrs))
		note(n.Target != "", "-> "+n.Target)
		if n.IsRegular() {
			body, err := tree.ReadAll(n.Body)
			tk.Check(t, err)
			note(len(body) <= 20, fmt.Sprintf("%q", body))
			note(len(body) > 20, image.Short(digest.FromBytes(body)))
		}
		out.WriteString("\n")
	}
	return out.String()
}

// messages collects what is reported through the context.
func messages(t *testing.T) (context.Context, *strings.Builder) {
	var out strings.Builder
	return progress.With(t.Context(), progress.NewPlain(&out, progress.Info)), &out
}

package store_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/storage/pkg/chunked/compressor"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

func inPieces(compress func([]byte) []byte, between []byte) func([]byte) []byte {
	return func(data []byte) (out []byte) {
		for piece := range slices.Chunk(data, 1536) {
			out = slices.Concat(out, between, compress(piece))
		}
		return append(out, between...)
	}
}

func TestLayersAreReadByTheirBytesToTheirEnd(t *testing.T) {
	// An eStargz blob is gzip members cut inside the tar, then an empty one whose
	// extra field locates the table of contents.
	const footer = "\x1f\x8b\x08\x04\x00\x00\x00\x00\x00\xff\x1a\x00SG\x16\x000000000000000200STARGZ\x01\x00\x00\xff\xff\x00\x00\x00\x00\x00\x00\x00\x00"
	data := noiseLayer(1)
	for name, compress := range map[string]func([]byte) []byte{
		"plain":             slices.Clone[[]byte],
		"multi-member gzip": inPieces(tk.Gzip, nil),
		"multi-frame zstd":  inPieces(tk.Zstd, nil),
		"skippable frames":  inPieces(tk.Zstd, []byte("\x50\x2a\x4d\x18\x03\x00\x00\x00abc")),
		"eStargz":           func(data []byte) []byte { return append(inPieces(tk.Gzip, nil)(data), footer...) },
		"zstd:chunked": func(data []byte) []byte {
			var out bytes.Buffer
			w, err := compressor.ZstdCompressor(&out, map[string]string{}, nil)
			tk.Check(t, err)
			_, err = w.Write(data)
			tk.Check(t, errors.Join(err, w.Close()))
			return out.Bytes()
		},
	} {
		t.Run(name, func(t *testing.T) {
			st, img := newStore(t), load(t, tk.Image{Layers: [][]byte{data}, Compress: compress}.Build()) // all claim to be gzip
			add(t, st, img, "os")
			wantReplay(t, st, "os", data)
			if blob, _ := os.ReadFile(st.BlobPath(img.Layers[0].Digest)); !bytes.Equal(blob, compress(data)) {
				t.Fatal("the blob was not kept whole")
			}
		})
	}
}

func TestALayerIsKnownByItsDiffID(t *testing.T) {
	st, data := newStore(t), noiseLayer(1)
	add(t, st, imageOf(t, data), "gzip")
	other := load(t, tk.Image{Layers: [][]byte{data}, Compress: tk.Zstd, LayerType: v1.MediaTypeImageLayerZstd}.Build())
	add(t, st, other, "zstd")
	if img := wantReplay(t, st, "zstd", data); opens(other) != 0 || img.Digest() != other.Digest() {
		t.Fatalf("%d fetches, digest %s", opens(other), img.Digest())
	}
}

func TestMismatchesAreRefused(t *testing.T) {
	st := newStore(t)
	for name, c := range map[string]struct {
		spoil func(img *image.Image, blobs tk.Blobs, d digest.Digest)
		want  string
	}{
		"missing":   {func(_ *image.Image, b tk.Blobs, d digest.Digest) { delete(b, d) }, "is missing"},
		"truncated": {func(_ *image.Image, b tk.Blobs, d digest.Digest) { b[d] = b[d][:900] }, "is truncated"},
		"longer":    {func(_ *image.Image, b tk.Blobs, d digest.Digest) { b[d] = append(b[d], 0) }, "longer than its stated"},
		"flipped":   {func(_ *image.Image, b tk.Blobs, d digest.Digest) { b[d][3000] ^= 1 }, "damaged"},
		// gzip does not check its header's time, so only the digest can tell.
		"header changed": {func(_ *image.Image, b tk.Blobs, d digest.Digest) { b[d][4] ^= 1 }, "does not match its content"},
		"wrong diff_id":  {func(img *image.Image, _ tk.Blobs, _ digest.Digest) { img.Layers[1].DiffID = digest.FromString("") }, "diff_id e3b0c44298fc does not match"},
		"wrong loose blob": {
			func(_ *image.Image, b tk.Blobs, _ digest.Digest) { b[digest.FromString("kernel")] = []byte("other") }, "loose blob",
		},
	} {
		t.Run(name, func(t *testing.T) {
			built := tk.Image{
				Layers: [][]byte{noiseLayer(1), noiseLayer(2)}, Loose: [][]byte{[]byte("kernel")},
				Annotations: map[string]string{image.AnnotationKernel: string(digest.FromString("kernel"))},
			}.Build()
			img := load(t, built)
			c.spoil(img, built.Blobs, img.Layers[1].Digest)
			wantRefused(t, st, img, c.want)
		})
	}
}

// flakySource drops the connection once it has given a number of bytes.
type flakySource struct {
	data        []byte
	until, sent int
}

var errDropped = errors.New("connection dropped")

func (f *flakySource) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	return f.BlobFrom(ctx, desc, 0)
}

func (f *flakySource) BlobFrom(_ context.Context, _ v1.Descriptor, offset int64) (io.ReadCloser, error) {
	f.sent = f.until - int(offset)
	var r io.Reader = bytes.NewReader(f.data[offset:f.until])
	if f.until < len(f.data) {
		r = io.MultiReader(r, iotest.ErrReader(errDropped))
	}
	return io.NopCloser(r), nil
}

func TestAnInterruptedFetchResumes(t *testing.T) {
	data := layer(tk.File("a", tk.Noise(1, 500_000)))
	for _, spoiled := range []bool{false, true} {
		st, img := newStore(t), imageOf(t, data)
		src := &flakySource{data: tk.Gzip(data), until: 400_000}
		img.Source = image.Source{BlobSource: src, Resume: src.BlobFrom}
		if _, err := st.Add(t.Context(), trust.BuiltHere(img), store.AddOptions{}); !errors.Is(err, errDropped) || st.Downloads().Held(img.Layers[0].Descriptor) != 400_000 {
			t.Fatalf("got %v, with %d bytes kept", err, st.Downloads().Held(img.Layers[0].Descriptor))
		}
		want := len(src.data) - 400_000
		if src.until = len(src.data); spoiled { // as after a power cut
			want = len(src.data)
			tk.Check(t, os.WriteFile(st.Path(".sheaf/downloads", img.Layers[0].Digest.Encoded()), make([]byte, 400_000), 0o644))
		}
		add(t, st, img, "os")
		wantReplay(t, st, "os", data)
		wantClean(t, st)
		if src.sent != want || st.Downloads().Held(img.Layers[0].Descriptor) != 0 {
			t.Errorf("spoiled %v: the second run fetched %d bytes, want %d", spoiled, src.sent, want)
		}
	}
}

// gatedSource holds its first fetch until it is let go.
type gatedSource struct {
	image.BlobSource
	entered, gate chan struct{}
}

func (g gatedSource) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	close(g.entered)
	<-g.gate
	return g.BlobSource.Blob(ctx, desc)
}

// onMessage calls a function when a message has the text.
type onMessage struct {
	text string
	fn   func()
}

func (o onMessage) Write(p []byte) (int, error) {
	if strings.Contains(string(p), o.text) {
		o.fn()
	}
	return len(p), nil
}

func whenSaid(t *testing.T, text string, fn func()) context.Context {
	return progress.With(t.Context(), progress.NewPlain(onMessage{text, sync.OnceFunc(fn)}, progress.Info))
}

func TestTwoProcessesFetchALayerOnce(t *testing.T) {
	first, slow, late := newStore(t), imageOf(t, noiseLayer(1)), imageOf(t, noiseLayer(1))
	gated := gatedSource{slow.Source, make(chan struct{}), make(chan struct{})}
	slow.Source.BlobSource = gated
	done := make(chan error)
	go func() {
		_, err := first.Add(t.Context(), trust.BuiltHere(slow), store.AddOptions{Names: []string{"a"}})
		done <- err
	}()
	<-gated.entered
	ctx := whenSaid(t, "waiting for another process", func() { close(gated.gate) })
	_, err := openStore(t, first.Dir()).Add(ctx, trust.BuiltHere(late), store.AddOptions{Names: []string{"b"}})
	tk.Check(t, errors.Join(err, <-done))
	if r, _ := first.Lookup("a"); opens(late) != 0 || !slices.Equal(r.Names, []string{"a", "b"}) {
		t.Fatalf("the second fetched %d blobs; names %q", opens(late), r.Names)
	}
}

func TestNothingGetsANameBeforeItIsDurable(t *testing.T) {
	st := newStore(t)
	var mu sync.Mutex
	var steps []string
	defer disk.InjectFaults(func(op disk.Op, path string) error {
		mu.Lock()
		defer mu.Unlock()
		area := strings.Split(strings.TrimPrefix(strings.TrimPrefix(path, st.Dir()), "/composefs")+"/", "/")[1]
		if step := string(op) + " /" + area; (op == disk.OpSync || op == disk.OpRename || op == disk.OpLink) && !disk.IsTemp(path) {
			steps = slices.Compact(append(steps, step))
		}
		return nil
	})()
	add(t, st, imageOf(t, noiseLayer(1), noiseLayer(2)), "os")
	if steps[0] != "sync /" || steps[len(steps)-1] != "sync /" {
		t.Fatalf("the first and last of %q must sync the filesystem and the store's directory", steps)
	}
	steps = slices.DeleteFunc(steps, func(s string) bool { return s == "sync /" }) // the others are of parents, in any order
	want := []string{"rename /objects", "sync /objects", "link /streams", "sync /streams", "rename /blobs", "sync /blobs", "sync /index.json", "link /index.json", "rename /index.json"}
	if !slices.Equal(slices.Compact(steps), want) {
		t.Fatalf("got  %q\nwant %q", steps, want)
	}
}

func TestABombStopsAtTheReserve(t *testing.T) {
	skipIfShort(t)
	fs := tk.LoopFS(t, "ext4", 48<<20)
	st, err := store.Open(t.Context(), fs.Dir+"/store", store.Options{Create: true, Reserve: 16 << 20})
	tk.Check(t, err)
	defer st.Close()
	var mu sync.Mutex
	least := int64(1 << 62)
	defer disk.InjectFaults(func(disk.Op, string) error {
		mu.Lock()
		defer mu.Unlock()
		free, _ := disk.FreeSpace(fs.Dir)
		least = min(least, free)
		return nil
	})()
	bomb := layer(tk.File("bomb", bytes.Repeat([]byte("x"), 100<<20)))
	wantRefused(t, st, load(t, tk.Image{Layers: [][]byte{bomb}, Compress: tk.Zstd}.Build()), "no space left", "reserve")
	if least < 10<<20 {
		t.Fatalf("free space fell to %d", least)
	}
}

func TestOpenRefusesWhatItDoesNotOwn(t *testing.T) {
	newer := newStore(t).Dir()
	tk.Check(t, os.WriteFile(newer+"/sheaf.json", []byte(`{"version":2}`), 0o644))
	layout := tk.Image{Name: "theirs"}.Build().WriteLayout(t, t.TempDir())
	for dir, want := range map[string]string{newer: "format version 2", layout: "sheaf pull oci:DIR"} {
		_, err := store.Open(t.Context(), dir, store.Options{Create: true})
		tk.WantError(t, err, want)
	}
}

package main

import (
	"archive/tar"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"runtime"

	"github.com/klauspost/compress/zstd"
	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
)

// writeCopies makes a layout of an image n times over, side by side. Each copy
// marks the end of its files, so that the pool can share nothing between them.
func (b *B) writeCopies(dir, archive string, n int) {
	ctx := context.Background()
	img, err := image.Open(ctx, image.Ref{Location: archive}, image.Platform{}, image.Scratch{Dir: b.Work})
	b.Check(err)
	defer img.Close()
	layers, err := img.Unpack(ctx, img.Layers, image.Scratch{Dir: b.Work})
	b.Check(err)
	var writers []func(*tar.Writer)
	for number := range n {
		for _, l := range layers {
			writers = append(writers, func(w *tar.Writer) { b.copyLayer(w, l.Tar, number) })
		}
	}
	b.writeLayout(dir, writers)
}

func (b *B) copyLayer(w *tar.Writer, layer tree.Section, number int) {
	prefix := ""
	if number > 0 {
		prefix = fmt.Sprint("usr/copy", number)
	}
	for r := tar.NewReader(io.NewSectionReader(layer.In, 0, layer.Length)); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			return
		}
		b.Check(err)
		var mark []byte
		if h.Size > tree.MaxInline {
			mark = fmt.Appendf(nil, "\n# %d\n", number)
		}
		if h.Typeflag == tar.TypeLink {
			h.Linkname = path.Join(prefix, h.Linkname)
		}
		h.Name, h.Size, h.Format = path.Join(prefix, h.Name), h.Size+int64(len(mark)), tar.FormatPAX
		b.Check(w.WriteHeader(h))
		_, err = io.Copy(w, r)
		b.Check(err)
		_, err = w.Write(mark)
		b.Check(err)
	}
}

// writeHugeFile makes a layout of an image with one file of 5 GB, in which an
// eighth of each block is noise. The update changes a few bytes every 50 MB.
func (b *B) writeHugeFile(dir string, updated bool) {
	const size, chunk = 5_000_000_000, 1_000_000
	b.writeLayout(dir, []func(*tar.Writer){func(w *tar.Writer) {
		b.Check(w.WriteHeader(&tar.Header{Name: "usr/share/disk.img", Size: size, Mode: 0o644}))
		data := make([]byte, chunk)
		for n := range uint64(size / chunk) {
			for i, noise := 0, testkit.Noise(n, chunk/8); i < chunk; i += 1000 {
				copy(data[i:i+1000/8], noise[i/8:])
			}
			if updated && n%50 == 0 {
				binary.LittleEndian.PutUint64(data, n)
			}
			_, err := w.Write(data)
			b.Check(err)
		}
	}})
}

// writeLayout writes an image whose layers are too large for memory.
func (b *B) writeLayout(dir string, layers []func(*tar.Writer)) {
	b.Check(os.MkdirAll(filepath.Join(dir, "blobs/sha256"), 0o755))
	config := v1.Image{Platform: v1.Platform{OS: "linux", Architecture: runtime.GOARCH}, RootFS: v1.RootFS{Type: "layers"}}
	var descriptors []v1.Descriptor
	for _, write := range layers {
		f, err := os.CreateTemp(dir, "")
		b.Check(err)
		blob, diffID := digest.SHA256.Digester(), digest.SHA256.Digester()
		z, err := zstd.NewWriter(io.MultiWriter(f, blob.Hash()), zstd.WithEncoderLevel(zstd.SpeedFastest))
		b.Check(err)
		w := tar.NewWriter(io.MultiWriter(z, diffID.Hash()))
		write(w)
		b.Check(errors.Join(w.Close(), z.Close(), f.Close()))
		descriptors = append(descriptors, v1.Descriptor{MediaType: v1.MediaTypeImageLayerZstd, Digest: blob.Digest(), Size: b.FileSize(f.Name())})
		config.RootFS.DiffIDs = append(config.RootFS.DiffIDs, diffID.Digest())
		b.Check(os.Rename(f.Name(), filepath.Join(dir, image.BlobName(blob.Digest()))))
	}
	built := testkit.Built{Blobs: testkit.Blobs{}}
	built.Blobs.Add(v1.MediaTypeImageConfig, testkit.JSON(config))
	built.Descriptor = built.Blobs.Add(v1.MediaTypeImageManifest, image.NewManifest(testkit.JSON(config), descriptors, nil))
	built.WriteLayout(b, dir)
}

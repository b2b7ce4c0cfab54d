package image

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/format/layerparse"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// AnnotationParseOf gives, on the descriptor of a parse, the digest of the blob
// that it restores.
const AnnotationParseOf = "io.sheaf.parse.of"

// IsCompressed reports whether the layer's blob is other than its tar stream.
func (l Layer) IsCompressed() bool { return l.Digest != l.DiffID }

// Restore writes a layer's exact blob to w, from its tar stream and the source's
// parse. It fails with ErrNoBlob if there is no parse. Only if it succeeds has w
// had the right bytes.
func (img *Image) Restore(ctx context.Context, w io.Writer, l Layer, jobs int) error {
	restore := func(w io.Writer, tar io.Reader) error {
		_, err := io.Copy(w, tar)
		return err
	}
	if l.IsCompressed() {
		if img.Source.Parse == nil {
			return NoBlob(l.Digest)
		}
		parse, err := img.Source.Parse(ctx, l)
		if err != nil {
			return err
		}
		defer parse.Close()
		restore = func(w io.Writer, tar io.Reader) error {
			return layerparse.Restore(ctx, w, parse, tar, layerparse.Options{Jobs: jobs})
		}
	}
	tar, err := img.OpenTar(ctx, l)
	if err != nil {
		return err
	}
	defer tar.Close()
	out := &describingWriter{w: w, digester: digest.SHA256.Digester(), limit: l.Size}
	if err = restore(out, tar); err != nil && !errors.Is(err, layerparse.ErrMismatch) {
		return err
	}
	// A wrong tar looks like a wrong parse until it has been read to its end.
	if _, wrongTar := io.Copy(io.Discard, tar); wrongTar != nil {
		return wrongTar
	}
	if err == nil && out.digester.Digest() != l.Digest {
		err = layerparse.ErrMismatch
	}
	return err
}

// A Parse is a layer's parse in scratch space.
type Parse struct {
	v1.Descriptor
	Body tree.Body
}

// MakeParses returns the parses of layers by the digests of their blobs. It
// leaves out the layers that have none worth keeping. Closing img frees them.
func (img *Image) MakeParses(ctx context.Context, layers []Layer, scratch Scratch) (map[digest.Digest]Parse, error) {
	parses := map[digest.Digest]Parse{}
	layers = slices.DeleteFunc(slices.Clone(layers), func(l Layer) bool { return !l.IsCompressed() })
	if len(layers) == 0 {
		return parses, nil
	}
	task := progress.Start(ctx, "parse layers of "+img.String(), TotalSize(layers))
	defer task.Done()
	var mu sync.Mutex
	err := EachLayer(ctx, layers, min(scratch.Workers(), ParsesAtOnce), func(ctx context.Context, _ int, l Layer) error {
		defer task.Add(l.Size)
		file, err := scratch.File()
		if err != nil {
			return err
		}
		mu.Lock()
		img.OnClose(file)
		mu.Unlock()
		out := &describingWriter{w: scratch.Guard().Writer(file), digester: digest.SHA256.Digester()}
		switch err := img.writeParse(ctx, out, l, scratch); {
		case errors.Is(err, layerparse.ErrUnsupported):
			progress.Infof(ctx, "layer %s gets no parse: %v", l, err)
		case err != nil:
			return err
		case out.size <= l.Size/2:
			desc := v1.Descriptor{MediaType: layerparse.MediaType, Digest: out.digester.Digest(), Size: out.size}
			desc.Annotations = map[string]string{AnnotationParseOf: string(l.Digest)}
			mu.Lock()
			defer mu.Unlock()
			parses[l.Digest] = Parse{desc, tree.Section{In: file, Length: out.size}}
		}
		return nil
	})
	return parses, err
}

// ParsesAtOnce is how many layers to parse or restore at a time. Each uses every
// core for most of its work, and a second fills the gaps.
const ParsesAtOnce = 2

// writeParse copies the source's parse, or else makes one from the blob.
func (img *Image) writeParse(ctx context.Context, w io.Writer, l Layer, scratch Scratch) error {
	if img.Source.Parse != nil {
		if err := img.Restore(ctx, io.Discard, l, scratch.Workers()); err == nil {
			return copyFrom(w, func() (io.ReadCloser, error) { return img.Source.Parse(ctx, l) })
		}
	}
	blob, closer, err := OpenRandom(ctx, img.Source, l.Descriptor, scratch)
	if err != nil {
		return err
	}
	defer closer.Close()
	return layerparse.Make(ctx, w, blob, layerparse.Options{Jobs: scratch.Workers(), TempDir: cmp.Or(scratch.Dir, ".")})
}

func copyFrom(w io.Writer, open func() (io.ReadCloser, error)) error {
	r, err := open()
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = io.Copy(w, r)
	return err
}

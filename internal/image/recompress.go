package image

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/format/layerparse"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// ErrDigestWouldChange says that an image cannot be written as it is.
var ErrDigestWouldChange = errors.New("its digest would change, since some of its compressed layers are not kept")

// WithBlobs returns an image whose source has the blob of every layer for which
// need is true. That is img itself if its source has them all. Otherwise the
// missing ones are made from their tar streams, in scratch space that closing
// img frees. A layer that is uncompressed or has a parse comes back exactly. Any
// other is gzipped anew, and then the result has the same ID but another Digest, and none of the
// attachments, which were about the old one.
func (img *Image) WithBlobs(ctx context.Context, need func(Layer) bool, scratch Scratch) (*Image, error) {
	missing, err := img.missingBlobs(ctx, need)
	if err != nil {
		return img, err
	}
	return img.withRemade(ctx, missing, scratch, func(ctx context.Context, l Layer, file *disk.File, task progress.Task) (v1.Descriptor, error) {
		return img.remake(ctx, l, file, task, scratch)
	})
}

// Compressed is like WithBlobs, but gives every layer a blob of one kind, gzip or
// zstd. The files of the layers can still be shared with their source.
func (img *Image) Compressed(ctx context.Context, kind compression.Kind, scratch Scratch) (*Image, error) {
	fits := func(l Layer) bool { return l.IsCompressed() && l.MediaType == img.layerType(kind) }
	layers, err := img.missingBlobs(ctx, fits)
	if err != nil {
		return nil, err
	}
	layers = append(layers, slices.DeleteFunc(img.DistinctBlobs(), fits)...)
	out, err := img.withRemade(ctx, layers, scratch, func(ctx context.Context, l Layer, file *disk.File, task progress.Task) (v1.Descriptor, error) {
		return img.compress(ctx, l, kind, scratch.Guard().Writer(file), task, scratch.Workers())
	})
	if err == nil {
		out.Source.File = img.Source.File
	}
	return out, err
}

func (img *Image) layerType(kind compression.Kind) string {
	if kind == compression.Gzip && img.Descriptor.MediaType == MediaTypeDockerManifest {
		return MediaTypeDockerLayer
	}
	return layerTypes[kind]
}

// A blobMaker writes a layer's blob to an empty file, and describes it.
type blobMaker func(ctx context.Context, l Layer, file *disk.File, task progress.Task) (v1.Descriptor, error)

// withRemade returns img with new blobs for some of its layers.
func (img *Image) withRemade(ctx context.Context, missing []Layer, scratch Scratch, makeBlob blobMaker) (*Image, error) {
	if len(missing) == 0 {
		return img, nil
	}
	task := progress.Start(ctx, "compress layers", 0)
	defer task.Done()
	descs, bodies, files := make([]v1.Descriptor, len(missing)), make([]tree.Body, len(missing)), make([]io.Closer, len(missing))
	err := EachLayer(ctx, missing, min(scratch.Workers(), 4), func(ctx context.Context, i int, l Layer) error {
		spool, err := scratch.File()
		if err != nil {
			return err
		}
		files[i] = spool
		descs[i], err = makeBlob(ctx, l, spool, task)
		bodies[i] = tree.Section{In: spool, Length: descs[i].Size}
		return err
	})
	img.closers = append(img.closers, slices.DeleteFunc(files, func(c io.Closer) bool { return c == nil })...)
	if err != nil {
		return nil, err
	}

	made := Bodies{}
	replaced := map[digest.Digest]v1.Descriptor{}
	for i, desc := range descs {
		made[desc.Digest] = bodies[i]
		if desc.Digest != missing[i].Digest {
			replaced[missing[i].Digest] = desc
		}
	}
	rawManifest, err := img.replaceLayers(replaced)
	if err != nil {
		return nil, err
	}
	out, err := New(rawManifest, img.RawConfig, Source{BlobSource: FirstOf{made, img.Source}})
	if err != nil {
		return nil, err
	}
	if out.Names = img.Names; len(replaced) == 0 {
		out.AttachFrom(img)
	}
	return out, nil
}

func (img *Image) missingBlobs(ctx context.Context, need func(Layer) bool) ([]Layer, error) {
	var missing []Layer
	seen := map[digest.Digest]bool{}
	for _, l := range img.Layers {
		if seen[l.Digest] || !need(l) {
			continue
		}
		seen[l.Digest] = true
		if img.Source.Tar == nil {
			continue // nothing could be done about it
		}
		r, err := img.Source.Blob(ctx, l.Descriptor)
		if errors.Is(err, ErrNoBlob) {
			missing = append(missing, l)
			continue
		}
		if err != nil {
			return nil, err
		}
		_ = r.Close()
	}
	return missing, nil
}

// remake writes a layer's blob to an empty file: the very one, if it can.
func (img *Image) remake(ctx context.Context, l Layer, file *disk.File, task progress.Task, scratch Scratch) (v1.Descriptor, error) {
	err := img.Restore(ctx, progress.Writer(task, scratch.Guard().Writer(file)), l, scratch.Workers())
	switch {
	case errors.Is(err, layerparse.ErrMismatch), errors.Is(err, layerparse.ErrVersion):
		progress.Warnf(ctx, "layer %s cannot be restored, so it is compressed anew: %v", l, err)
		if _, err := file.Seek(0, io.SeekStart); err != nil {
			return v1.Descriptor{}, err
		}
	case !errors.Is(err, ErrNoBlob) || !l.IsCompressed():
		return l.Descriptor, err
	}
	return img.compress(ctx, l, compression.Gzip, scratch.Guard().Writer(file), task, scratch.Workers())
}

func (img *Image) compress(ctx context.Context, l Layer, kind compression.Kind, w io.Writer, task progress.Task, jobs int) (v1.Descriptor, error) {
	stream, err := img.OpenTar(ctx, l)
	if err != nil {
		return v1.Descriptor{}, err
	}
	defer stream.Close()
	in := progress.Reader(ctx, task, stream)
	out := &describingWriter{w: w, digester: digest.SHA256.Digester()}
	var z io.WriteCloser
	if kind == compression.Zstd {
		z = compression.NewZstdWriter(out)
	} else {
		z = compression.NewGzipWriter(out, jobs)
	}
	_, err = io.Copy(z, in)
	if closeErr := z.Close(); err == nil {
		err = closeErr
	}
	desc := v1.Descriptor{MediaType: img.layerType(kind), Digest: out.digester.Digest(), Size: out.size}
	desc.Annotations = maps.Clone(l.Annotations)
	maps.DeleteFunc(desc.Annotations, func(key, _ string) bool { // these point into the old blob
		return strings.Contains(key, "zstd-chunked") || strings.Contains(key, "stargz")
	})
	return desc, err
}

// replaceLayers rewrites the manifest, keeping the fields that it does not know.
func (img *Image) replaceLayers(replaced map[digest.Digest]v1.Descriptor) ([]byte, error) {
	if len(replaced) == 0 {
		return img.RawManifest, nil
	}
	layers := slices.Clone(img.Manifest.Layers)
	for i, l := range layers {
		if desc, ok := replaced[l.Digest]; ok {
			layers[i] = desc
		}
	}
	var fields map[string]json.RawMessage
	err := json.Unmarshal(img.RawManifest, &fields)
	if err == nil {
		fields["layers"], err = json.Marshal(layers)
	}
	if err != nil {
		return nil, err
	}
	return json.Marshal(fields)
}

type describingWriter struct {
	w        io.Writer
	digester digest.Digester
	size     int64
	// limit, unless 0, is the size of the blob that a parse should give.
	limit int64
}

func (d *describingWriter) Write(p []byte) (int, error) {
	if d.limit > 0 && d.size+int64(len(p)) > d.limit {
		return 0, layerparse.ErrMismatch
	}
	n, err := d.w.Write(p)
	_, _ = d.digester.Hash().Write(p[:n])
	d.size += int64(n)
	return n, err
}

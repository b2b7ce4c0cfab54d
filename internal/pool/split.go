package pool

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/format/splitstream"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/tree"
)

// Donor opens the unpacked file at a tree path in a layer, to be reflinked.
type Donor func(path string) (*os.File, error)

// AddLayer splits a tar stream into objects and a splitstream, and returns its
// entries. It reads r to its end, so a reader that verifies diffID there keeps
// a wrong layer out. The donor may be nil.
func (t *Txn) AddLayer(ctx context.Context, diffID digest.Digest, r io.Reader, donor Donor) ([]tree.Entry, error) {
	var entries []tree.Entry
	err := t.addStream(ctx, LayerStream(diffID), splitstream.Layer, func(w *objectWriter, stream *splitstream.Writer) (err error) {
		scanner := tarscan.NewScanner(r, stream)
		entries, err = t.budget.ReadLayer(scanner, func(h tarscan.Header) (tree.Body, error) {
			return w.putBody(ctx, h, scanner, stream, donor)
		})
		return err
	})
	return entries, err
}

func (w *objectWriter) putBody(ctx context.Context, h tarscan.Header, r io.Reader, stream *splitstream.Writer, donor Donor) (tree.Body, error) {
	if h.Size <= tree.MaxInline {
		body, err := readInline(r, h.Size)
		if err == nil && !h.Sparse {
			_, err = stream.Write(body)
		}
		return body, err
	}
	var open func() (*os.File, error)
	if donor != nil {
		open = func() (*os.File, error) {
			path, err := tree.Clean(h.Name)
			if err != nil {
				return nil, err
			}
			return donor(path)
		}
	}
	d, err := w.putUnlessTwin(ctx, r, h.Size, open)
	if err != nil {
		return nil, err
	}
	if h.Sparse { // the scanner has put its stored form into the stream
		stream.KeepObject(d)
	} else {
		err = stream.WriteObject(d, h.Size)
	}
	return w.txn.pool.Object(d, h.Size), err
}

// addStream stages the splitstream that fill writes.
func (t *Txn) addStream(ctx context.Context, name Stream, content splitstream.ContentType, fill func(*objectWriter, *splitstream.Writer) error) error {
	w, err := t.newWriter()
	if err != nil {
		return err
	}
	defer w.close()
	spool, err := disk.Scratch(w.dir)
	if err != nil {
		return err
	}
	defer spool.Close()
	stream := splitstream.NewWriter(t.guard.Writer(spool), t.pool.algorithm, content)
	if err := fill(w, stream); err != nil {
		return err
	}
	head, err := stream.Finish()
	if err != nil {
		return err
	}
	size, err := spool.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	d, err := w.put(ctx, io.MultiReader(bytes.NewReader(head), io.NewSectionReader(spool, 0, size)), int64(len(head))+size, nil)
	if err == nil {
		t.linkStream(name, d)
	}
	return err
}

// AddImage records an image as composefs-rs does: a stream for its config and
// one for its manifest, which name the streams of its layers. Those must be in
// the pool or in this transaction.
func (t *Txn) AddImage(ctx context.Context, rawManifest, rawConfig []byte, diffIDs []digest.Digest) error {
	names := map[string]Stream{}
	order := make([]string, 0, len(diffIDs)+1)
	for _, diffID := range diffIDs {
		names[string(diffID)], order = LayerStream(diffID), append(order, string(diffID))
	}
	document := func(name Stream, content splitstream.ContentType, raw []byte) error {
		return t.addStream(ctx, name, content, func(w *objectWriter, stream *splitstream.Writer) error {
			for _, key := range order {
				d, err := t.streamObject(names[key])
				if err != nil {
					return err
				}
				stream.NameStream(key, d)
			}
			d, err := w.put(ctx, bytes.NewReader(raw), int64(len(raw)), nil)
			if err != nil {
				return err
			}
			return stream.WriteObject(d, int64(len(raw)))
		})
	}
	config, manifest := digest.FromBytes(rawConfig), digest.FromBytes(rawManifest)
	if err := document(ConfigStream(config), splitstream.Config, rawConfig); err != nil {
		return err
	}
	key := "config:" + string(config)
	names[key], order = ConfigStream(config), append([]string{key}, order...)
	t.link(ownRefsDir+"/"+manifest.Encoded(), "../../"+string(ManifestStream(manifest)))
	return document(ManifestStream(manifest), splitstream.Manifest, rawManifest)
}

func (t *Txn) streamObject(s Stream) (fsverity.Digest, error) {
	t.mu.Lock()
	d, ok := t.streams[s]
	t.mu.Unlock()
	if ok {
		return d, nil
	}
	d, err := t.pool.streamObject(s)
	if errors.Is(err, fs.ErrNotExist) {
		return d, fmt.Errorf("stream %s is missing: %w", s, ErrDamaged)
	}
	return d, err
}

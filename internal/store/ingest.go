package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/download"
	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// maxLayersAtOnce bounds memory on large machines. Each layer keeps two cores busy.
const maxLayersAtOnce = 8

// ingestion is one image on its way into the pool and the blobs directory.
type ingestion struct {
	*transaction
	store *Store
	img   *image.Image
	opts  AddOptions
	task  progress.Task

	mu      sync.Mutex
	entries map[digest.Digest][]tree.Entry
	blobs   map[digest.Digest]string // verified files to be published
}

func (s *Store) ingest(ctx context.Context, img *image.Image, layers []image.Layer, loose []v1.Descriptor, attachments []image.Artifact, opts AddOptions) (pool.Stats, error) {
	txn, err := s.begin(ctx)
	if err != nil {
		return pool.Stats{}, err
	}
	defer txn.close()
	txn.Distrust = len(opts.Repair) > 0
	in := &ingestion{transaction: txn, store: s, img: img, opts: opts, entries: map[digest.Digest][]tree.Entry{}, blobs: map[digest.Digest]string{}}
	if err := in.checkSpace(layers); err != nil {
		return pool.Stats{}, err
	}
	if err := in.fetchAll(ctx, layers, loose); err != nil {
		return pool.Stats{}, err
	}
	if len(layers) > 0 || txn.Distrust || !s.isComplete(img) {
		if err := in.checkTree(ctx); err != nil {
			return pool.Stats{}, err
		}
		if err := txn.AddImage(ctx, img.RawManifest, img.RawConfig, img.Config.RootFS.DiffIDs); err != nil {
			return pool.Stats{}, err
		}
	}
	if err := in.stageDocuments(ctx, attachments); err != nil {
		return pool.Stats{}, err
	}
	if err := in.publish(ctx); err != nil {
		return pool.Stats{}, err
	}
	for _, l := range layers {
		s.Downloads().Drop(l.Digest)
	}
	return txn.Stats(), nil
}

// isComplete reports whether an earlier Add of img ran to its end. One that
// failed may have published some of the image's streams and not others.
func (s *Store) isComplete(img *image.Image) bool {
	r, err := s.Lookup(string(img.Digest()))
	return err == nil && r.Digest() == img.Digest() && !slices.ContainsFunc(streamsOf(img), func(stream pool.Stream) bool { return !s.pool.Has(stream) })
}

// checkSpace refuses at once what is sure not to fit. How much the files take
// is known only as they arrive, when the guard watches.
func (in *ingestion) checkSpace(layers []image.Layer) error {
	if len(layers) == 0 {
		return nil
	}
	var need int64
	if in.img.Source.Tar == nil {
		for _, l := range layers {
			if in.destination(l.Descriptor, in.opts.KeepBlobs) != "" {
				need += l.Size - in.store.Downloads().Held(l.Descriptor)
			}
		}
	}
	return in.guard.Need(need)
}

func (in *ingestion) fetchAll(ctx context.Context, layers []image.Layer, loose []v1.Descriptor) error {
	if len(layers)+len(loose) == 0 {
		return nil
	}
	in.task = progress.Start(ctx, "store "+in.img.String(), image.TotalSize(layers))
	defer in.task.Done()
	if err := image.EachLayer(ctx, layers, min(in.store.scratch.Workers(), maxLayersAtOnce), in.addLayer); err != nil {
		return err
	}
	for _, desc := range loose {
		err := in.fetchBlob(ctx, desc, true, func(r io.Reader) error {
			_, err := io.Copy(io.Discard, r)
			return err
		})
		if err != nil {
			return fmt.Errorf("loose blob: %w", err)
		}
	}
	return nil
}

// destination is the file that a blob is written to as it arrives, if any.
func (in *ingestion) destination(desc v1.Descriptor, keep bool) string {
	if in.img.Source.Resume != nil {
		return in.store.Downloads().File(desc.Digest)
	}
	if keep {
		return filepath.Join(in.temp.Path, desc.Digest.Encoded())
	}
	return ""
}

func (in *ingestion) fetchBlob(ctx context.Context, desc v1.Descriptor, keep bool, consume func(io.Reader) error) error {
	path := in.destination(desc, keep)
	err := download.Stream(ctx, in.img.Source, desc, path, in.guard, consume)
	if err == nil && keep {
		in.mu.Lock()
		defer in.mu.Unlock()
		in.blobs[desc.Digest] = path
	}
	return err
}

func (in *ingestion) addLayer(ctx context.Context, _ int, l image.Layer) error {
	opened := false
	err := in.fetchBlob(ctx, l.Descriptor, in.opts.KeepBlobs, func(blob io.Reader) error {
		opened = true
		plain, _, err := compression.NewReader(progress.Reader(ctx, in.task, blob))
		if err != nil {
			return err
		}
		defer plain.Close()
		ahead := compression.ReadAhead(progress.Reader(ctx, nil, plain))
		defer ahead.Close()
		return in.split(ctx, l, image.VerifyTar(ahead, l))
	})
	if opened || in.img.Source.Tar == nil || !errors.Is(err, image.ErrNoBlob) {
		return err
	}
	stream, err := in.img.OpenTar(ctx, l)
	if err != nil {
		return err
	}
	defer stream.Close()
	defer in.task.Add(l.Size)
	ahead := compression.ReadAhead(stream)
	defer ahead.Close()
	return in.split(ctx, l, ahead)
}

func (in *ingestion) split(ctx context.Context, l image.Layer, verified io.Reader) error {
	var donor pool.Donor
	if in.img.Source.File != nil {
		donor = func(path string) (*os.File, error) { return in.img.Source.File(l, path) }
	}
	entries, err := in.AddLayer(ctx, l.DiffID, verified, donor)
	in.mu.Lock()
	defer in.mu.Unlock()
	in.entries[l.DiffID] = entries
	return err
}

// checkTree refuses an image whose layers do not merge.
func (in *ingestion) checkTree(ctx context.Context) error {
	err := in.store.listLayers(ctx, in.img, in.entries)
	if err != nil {
		return err
	}
	merged, err := in.img.Merge(in.entries)
	if err != nil {
		return err
	}
	in.entries = nil
	const most = 10
	for i, warning := range merged.Warnings {
		if i == most {
			progress.Warnf(ctx, "and %d more like these", len(merged.Warnings)-most)
			break
		}
		progress.Warnf(ctx, "%s", warning)
	}
	return nil
}

// stageDocuments stages the manifest, config and attachments that the store
// lacks or has damaged.
func (in *ingestion) stageDocuments(ctx context.Context, attachments []image.Artifact) error {
	documents := [][]byte{in.img.RawManifest, in.img.RawConfig}
	for _, index := range indexesToKeep(in.img) {
		documents = append(documents, index.Raw)
	}
	for _, a := range attachments {
		parts, err := a.Parts()
		if err != nil {
			return fmt.Errorf("attachment: %w", err)
		}
		for _, part := range append(parts, a.Descriptor) {
			data, ok := a.Blobs[part.Digest]
			if !ok {
				data = a.Raw
			}
			if digest.FromBytes(data) != part.Digest || int64(len(data)) != part.Size {
				return fmt.Errorf("attachment: %w", image.NoBlob(part.Digest))
			}
			documents = append(documents, data)
		}
	}
	for _, data := range documents {
		desc := image.Describe("", data)
		if _, staged := in.blobs[desc.Digest]; staged || image.VerifyFile(ctx, in.store.BlobPath(desc.Digest), desc, nil) == nil {
			continue
		}
		in.blobs[desc.Digest] = filepath.Join(in.temp.Path, desc.Digest.Encoded())
		if err := disk.WriteNew(in.blobs[desc.Digest], data, 0o644); err != nil {
			return err
		}
	}
	return nil
}

func (in *ingestion) publish(ctx context.Context) error {
	if err := in.commit(ctx); err != nil {
		return err
	}
	for d, path := range in.blobs {
		if err := disk.Rename(path, in.store.BlobPath(d)); err != nil {
			return err
		}
	}
	return disk.SyncDir(in.store.Path(blobsDir))
}

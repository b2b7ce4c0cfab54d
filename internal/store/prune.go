package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/progress"
)

// Pin keeps an image whether or not it has a name. The store does not record
// pins: whatever uses an image, such as a VM or a boot entry, is the record.
// Write that record while the store is open, and no prune can come between.
type Pin struct {
	Manifest digest.Digest `json:"manifest"`
	// Holder says who needs the image, as in `vm "web"`.
	Holder string `json:"holder"`
}

// PruneOptions says what a prune removes. Its functions may be nil, and run
// under the exclusive lock. An error from one stops the prune.
type PruneOptions struct {
	// All removes named images too, unless they are pinned.
	All bool
	// Blobs also removes the compressed layers that the pool can replay.
	Blobs  bool
	DryRun bool
	// KeepLeftovers leaves unfinished downloads and the like, for a prune that nobody asked for.
	KeepLeftovers bool
	// Pins lists every pin.
	Pins func(ctx context.Context) ([]Pin, error)
	// Companions lists the images that live as long as the kept ones do.
	Companions func(ctx context.Context, kept []Record) ([]Pin, error)
	// Release is called once the other images have left the index, and before
	// their content goes, to drop what was derived from them. Not on a dry run.
	Release func(ctx context.Context, kept []Record) error
}

// Pruned says what a prune removed, or would.
type Pruned struct {
	Images  []Record
	Blobs   int
	Objects int
	Bytes   int64
}

// Prune removes what names and pins do not reach. It needs no free space. If
// any image that is to stay cannot be read, it removes nothing.
func (s *Store) Prune(ctx context.Context, opts PruneOptions) (result Pruned, err error) {
	err = s.Exclusively(ctx, func() error {
		result, err = s.prune(ctx, opts)
		return err
	})
	return result, err
}

func (s *Store) prune(ctx context.Context, opts PruneOptions) (Pruned, error) {
	kept, dropped, err := s.partition(ctx, opts)
	if err != nil {
		return Pruned{}, err
	}
	blobs, parses := map[digest.Digest]bool{}, map[digest.Digest]bool{}
	marks, err := s.mark(ctx, kept, opts.Blobs, blobs, parses)
	if err != nil {
		return Pruned{}, fmt.Errorf("%w (nothing was removed; repair that image or remove it with `sheaf rm`)", err)
	}
	result := Pruned{Images: dropped}
	if !opts.KeepLeftovers {
		if result.Bytes, err = s.sweepLeftovers(opts.DryRun); err != nil {
			return result, err
		}
	}
	if !opts.DryRun {
		if err := s.update(ctx, func([]Record) ([]Record, error) { return kept, nil }); err != nil {
			return Pruned{}, err
		}
		if opts.Release != nil {
			if err := opts.Release(ctx, kept); err != nil {
				return result, err
			}
		}
		defer s.loadBallast(minBallast)
	}
	if err := cmp.Or(s.sweepBlobs(blobsDir, blobs, opts.DryRun, &result), s.sweepBlobs(parsesDir, parses, opts.DryRun, &result)); err != nil {
		return result, err
	}
	objects, bytes, err := s.pool.Sweep(ctx, marks, opts.DryRun)
	result.Objects, result.Bytes = objects, result.Bytes+bytes
	if err != nil || opts.DryRun || result.Bytes == 0 {
		return result, err
	}
	return result, disk.SyncFS(s.dir) // btrfs gives the space back only then
}

func (s *Store) partition(ctx context.Context, opts PruneOptions) (kept, dropped []Record, err error) {
	records, err := s.Records()
	if err != nil {
		return nil, nil, err
	}
	var pins []Pin
	if opts.Pins != nil {
		if pins, err = opts.Pins(ctx); err != nil {
			return nil, nil, err
		}
	}
	for _, pin := range pins {
		if !slices.ContainsFunc(records, func(r Record) bool { return r.Digest() == pin.Manifest }) {
			return nil, nil, fmt.Errorf("%s needs image %s, which is %w; pull that image again, or remove its user", pin.Holder, pin.Manifest, ErrNotFound)
		}
	}
	split := func() {
		kept, dropped = nil, nil
		for _, r := range records {
			if (len(r.Names) > 0 && !opts.All) || slices.ContainsFunc(pins, func(p Pin) bool { return p.Manifest == r.Digest() }) {
				kept = append(kept, r)
			} else {
				dropped = append(dropped, r)
			}
		}
	}
	split()
	if opts.Companions != nil {
		companions, err := opts.Companions(ctx, kept)
		if err != nil {
			return nil, nil, err
		}
		pins = append(pins, companions...)
		split()
	}
	return kept, dropped, nil
}

// mark finds the blobs, parses, streams and objects that the records need.
func (s *Store) mark(ctx context.Context, records []Record, dropLayerBlobs bool, blobs, parses map[digest.Digest]bool) (*pool.Marks, error) {
	var streams []pool.Stream
	var spare []image.Layer
	for _, r := range records {
		img, err := s.Load(ctx, r)
		if err != nil {
			return nil, err
		}
		essential, err := s.essentialBlobs(ctx, img)
		if err != nil {
			return nil, err
		}
		for _, d := range append(essential, r.indexes()...) {
			blobs[d] = true
		}
		for _, l := range img.Layers {
			parses[l.Digest] = true
			switch inPool, hasBlob := s.HasLayer(l.DiffID), s.HasBlob(l.Digest); {
			case !inPool && !hasBlob:
				return nil, fmt.Errorf("image %s: layer %s is %w", r, l, image.ErrNoBlob)
			case inPool && hasBlob && dropLayerBlobs:
				spare = append(spare, l)
			default:
				blobs[l.Digest] = true
			}
		}
		streams = append(streams, streamsOf(img)...)
	}
	marks, err := s.pool.Mark(ctx, streams)
	if err != nil {
		return nil, err
	}
	return marks, s.keepIrreplaceable(ctx, spare, blobs)
}

// keepIrreplaceable replays each layer before its blob is let go.
func (s *Store) keepIrreplaceable(ctx context.Context, spare []image.Layer, blobs map[digest.Digest]bool) error {
	distinct := (&image.Image{Layers: spare}).DistinctLayers()
	failures, err := s.replayAll(ctx, distinct)
	for _, l := range spare {
		if failure := failures[l.DiffID]; failure != nil && !blobs[l.Digest] {
			progress.Warnf(ctx, "keeping the blob of layer %s, which the pool cannot replay: %v", l, failure)
			blobs[l.Digest] = true
		}
	}
	return err
}

// replayAll returns why each layer that does not replay to its diff_id fails.
func (s *Store) replayAll(ctx context.Context, layers []image.Layer) (map[digest.Digest]error, error) {
	task := progress.Start(ctx, "replay layers", 0)
	defer task.Done()
	results := make([]error, len(layers))
	err := image.EachLayer(ctx, layers, s.scratch.Workers(), func(ctx context.Context, i int, l image.Layer) error {
		r, err := s.pool.Replay(ctx, l.DiffID)
		if err == nil {
			defer r.Close()
			_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, image.VerifyTar(progress.Reader(ctx, task, r), l), make([]byte, 128<<10))
		}
		results[i] = err
		return context.Cause(ctx)
	})
	failures := map[digest.Digest]error{}
	for i, failure := range results {
		if failure != nil {
			failures[layers[i].DiffID] = failure
		}
	}
	return failures, err
}

func (s *Store) sweepBlobs(dir string, keep map[digest.Digest]bool, dryRun bool, result *Pruned) error {
	entries, err := os.ReadDir(s.Path(dir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, entry := range entries {
		if keep[digest.NewDigestFromEncoded(digest.SHA256, entry.Name())] {
			continue
		}
		bytes, err := remove(s.Path(dir, entry.Name()), dryRun)
		if err != nil {
			return err
		}
		result.Blobs, result.Bytes = result.Blobs+1, result.Bytes+bytes
	}
	return nil
}

// sweepLeftovers removes what unfinished runs left.
func (s *Store) sweepLeftovers(dryRun bool) (total int64, err error) {
	for _, dir := range []string{tempDir, downloadsDir, payloadsDir, MirrorCache, damagedDir, ""} {
		entries, _ := os.ReadDir(s.Path(dir))
		for _, entry := range entries {
			if dir == "" && !disk.IsTemp(entry.Name()) {
				continue
			}
			bytes, err := remove(s.Path(dir, entry.Name()), dryRun)
			if total += bytes; err != nil {
				return total, err
			}
		}
	}
	return total, nil
}

// remove deletes a file or tree, and returns what it took.
func remove(path string, dryRun bool) (int64, error) {
	bytes := treeUsage(path)
	if dryRun {
		return bytes, nil
	}
	return bytes, disk.RemoveAll(path)
}

// treeUsage adds up the blocks of the files in a tree that may be changing.
func treeUsage(root string) (bytes int64) {
	_ = filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				bytes += disk.Usage(info)
			}
		}
		return nil
	})
	return bytes
}

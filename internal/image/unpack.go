package image

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// Unpacked is a verified layer with random access.
type Unpacked struct {
	Layer
	// Tar is the whole tar stream.
	Tar tree.Section
	// Entries have bodies of type tree.Section. Those with the same In as Tar lie
	// in the stream at their Offset; sparse files are expanded elsewhere.
	Entries []tree.Entry
}

// EachLayer calls fn for each layer on up to jobs goroutines, the largest first
// so that no core waits for a late big one. It stops at the first error, and
// names the layer in it.
func EachLayer(ctx context.Context, layers []Layer, jobs int, fn func(ctx context.Context, i int, l Layer) error) error {
	order := make([]int, len(layers))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(layers[b].Size, layers[a].Size) })
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(max(jobs, 1))
	for _, i := range order {
		group.Go(func() error {
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			if err := fn(ctx, i, layers[i]); err != nil {
				return fmt.Errorf("layer %s: %w", layers[i], err)
			}
			return nil
		})
	}
	return group.Wait()
}

// Unpack decompresses and verifies layers of img into scratch space, which
// closing the image frees. The results are in the order of layers.
func (img *Image) Unpack(ctx context.Context, layers []Layer, scratch Scratch) ([]Unpacked, error) {
	task := progress.Start(ctx, "unpack "+img.String(), 0)
	defer task.Done()
	results, files := make([]Unpacked, len(layers)), make([][]io.Closer, len(layers))
	var budget tree.Budget
	err := EachLayer(ctx, layers, scratch.Workers(), func(ctx context.Context, i int, l Layer) error {
		stream, err := img.OpenTar(ctx, l)
		if err != nil {
			return err
		}
		defer stream.Close()
		ahead := compression.ReadAhead(stream)
		defer ahead.Close()
		spool, size, err := scratch.Spool(progress.Reader(ctx, task, ahead))
		if err != nil {
			return err
		}
		files[i] = append(files[i], spool)
		results[i] = Unpacked{Layer: l, Tar: tree.Section{In: spool, Length: size}}
		results[i].Entries, err = listEntries(ctx, results[i].Tar, &budget, scratch, func(c io.Closer) { files[i] = append(files[i], c) })
		return err
	})
	img.closers = append(img.closers, slices.Concat(files...)...)
	return results, err
}

func listEntries(ctx context.Context, tar tree.Section, budget *tree.Budget, scratch Scratch, keep func(io.Closer)) ([]tree.Entry, error) {
	file := io.NewSectionReader(tar.In, 0, tar.Length)
	in := bufio.NewReader(progress.Reader(ctx, nil, file))
	scanner := tarscan.NewScanner(in, io.Discard)
	return budget.ReadLayer(scanner, func(h tarscan.Header) (tree.Body, error) {
		if h.Sparse {
			expanded, size, err := scratch.Spool(progress.Reader(ctx, nil, scanner))
			if err != nil {
				return nil, err
			}
			keep(expanded)
			return tree.Section{In: expanded, Length: size}, nil
		}
		body := tree.Section{In: tar.In, Offset: scanner.Offset(), Length: h.Size}
		if h.Size > tar.Length-body.Offset {
			return nil, tarscan.ErrTruncated
		}
		if h.Size <= int64(in.Buffered()) {
			return body, nil
		}
		scanner.Elide()
		_, err := file.Seek(scanner.Offset(), io.SeekStart)
		in.Reset(progress.Reader(ctx, nil, file))
		return body, err
	})
}

// Tree returns the image's filesystem. Unless the source has it at hand, the
// layers are unpacked into scratch space, which closing the image frees.
func (img *Image) Tree(ctx context.Context, scratch Scratch) (*tree.Tree, error) {
	if img.Source.Tree != nil {
		if t, err := img.Source.Tree(ctx, img); !errors.Is(err, ErrNoBlob) {
			return t, err
		}
	}
	unpacked, err := img.Unpack(ctx, img.DistinctLayers(), scratch)
	if err != nil {
		return nil, err
	}
	entries := map[digest.Digest][]tree.Entry{}
	for _, u := range unpacked {
		entries[u.DiffID] = u.Entries
	}
	return img.Merge(entries)
}

// Merge applies the image's layers, given the entries of each by diff_id.
func (img *Image) Merge(entries map[digest.Digest][]tree.Entry) (*tree.Tree, error) {
	layers, seen := make([]tree.Layer, len(img.Layers)), map[digest.Digest]bool{}
	var budget tree.Budget // a layer counts each time that it is used
	for i, l := range img.Layers {
		if err := budget.Spend(entries[l.DiffID]...); err != nil {
			return nil, err
		}
		layers[i] = tree.Layer{Name: l.String(), Entries: entries[l.DiffID]}
		if seen[l.DiffID] {
			layers[i] = layers[i].Again()
		}
		seen[l.DiffID] = true
	}
	return tree.Merge(layers)
}

package tardiff

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/similar"
	"github.com/sheaf/sheaf/internal/progress"
)

// A file this small costs less as data than a reference to it does.
const tinyFile = 32

var sourceLimits = similar.Limits{Sources: 8, Bytes: 48 << 20}

// The members that are cut into windows are archives and disk images, made of
// many files. A Survey bounds the memory that their sources take.
var bundleLimits = similar.Limits{Sources: 64}

type checksum [sha256.Size]byte

// A source is an old file.
type source struct {
	codec.OldFile
	sum checksum
}

// A member is a new file, and what it will be made from.
type member struct {
	codec.Member
	same    *source // an old file with the same content; else
	sources []*source
}

// A catalog finds the sources of new files.
type catalog struct {
	sources []*source
	equal   map[checksum][]*source
	index   *similar.Index
}

// chooseSources chooses sources for the members of each layer.
func chooseSources(ctx context.Context, job codec.EncodeJob) ([][]member, error) {
	c, err := newCatalog(ctx, job)
	if err != nil {
		return nil, err
	}
	layers := make([][]member, len(job.Layers))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(job.Jobs)
	for l, layer := range job.Layers {
		layers[l] = make([]member, len(layer.Members))
		for i, m := range layer.Members {
			group.Go(func() (err error) {
				layers[l][i], err = c.choose(ctx, m, layer.Tar)
				return err
			})
		}
	}
	return layers, group.Wait()
}

func newCatalog(ctx context.Context, job codec.EncodeJob) (*catalog, error) {
	c := &catalog{equal: map[checksum][]*source{}}
	var total int64
	for _, old := range job.Old {
		// Like upstream, leave out what an unprivileged oci-delta could not read.
		if !old.Private {
			c.sources = append(c.sources, &source{OldFile: old})
			total += old.Size
		}
	}
	task := progress.Start(ctx, "index old files", total)
	defer task.Done()

	files := make([]similar.File, len(c.sources))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(job.Jobs)
	for i, s := range c.sources {
		group.Go(func() error {
			f, err := job.Files.Open(s.Path)
			if err != nil {
				return err
			}
			defer f.Close()
			files[i].Names = s.Names
			if s.sum, files[i].Sketch, err = survey(ctx, f, 0, s.Size); err != nil {
				return fmt.Errorf("read old file %q: %w", s.Path, err)
			}
			task.Add(s.Size)
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	for _, s := range c.sources {
		c.equal[s.sum] = append(c.equal[s.sum], s)
	}
	c.index = similar.NewIndex(files)
	return c, nil
}

func (c *catalog) choose(ctx context.Context, m codec.Member, tar io.ReaderAt) (member, error) {
	chosen := member{Member: m}
	if m.Size <= tinyFile {
		return chosen, nil
	}
	sum, sketch, err := survey(ctx, tar, m.Offset, m.Size)
	if err != nil {
		return chosen, fmt.Errorf("read %q: %w", m.Names, err)
	}
	if equal := c.equal[sum]; len(equal) > 0 {
		// The file's own path is the cheapest to name: its header has just spelt it.
		own := slices.IndexFunc(equal, func(s *source) bool { return slices.Contains(m.Names, s.Path) })
		chosen.same = equal[max(own, 0)]
		return chosen, nil
	}
	limits := sourceLimits
	if m.Size > windowLen {
		limits = bundleLimits
	}
	for _, choice := range c.index.Choose(similar.File{Names: m.Names, Sketch: sketch}, limits) {
		chosen.sources = append(chosen.sources, c.sources[choice.File])
	}
	return chosen, nil
}

var buffers = sync.Pool{New: func() any { return new([128 << 10]byte) }}

// survey hashes and sketches a part of r.
func survey(ctx context.Context, r io.ReaderAt, offset, size int64) (checksum, similar.Sketch, error) {
	buf, _ := buffers.Get().(*[128 << 10]byte)
	defer buffers.Put(buf)
	hash, sketcher := sha256.New(), similar.NewSketcher(size)
	n, err := io.CopyBuffer(io.MultiWriter(hash, sketcher), progress.Reader(ctx, nil, io.NewSectionReader(r, offset, size)), buf[:])
	if err == nil && n < size {
		err = io.ErrUnexpectedEOF
	}
	return checksum(hash.Sum(nil)), sketcher.Sketch(), err
}

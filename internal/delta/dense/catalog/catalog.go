package catalog

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/similar"
	"github.com/sheaf/sheaf/internal/progress"
)

// A Catalog holds the units of two images. It is safe for concurrent use.
type Catalog struct {
	// Layers holds the new files, as the job's layers hold their members.
	Layers [][]*File
	byHash map[[sha256.Size]byte][]*Unit // old ones first, then in the order of rebuilding
	units  []*Unit                       // as index numbers them
	index  *similar.Index
}

const (
	// maxOpened is the largest file that is looked into.
	maxOpened = 256 << 20
	// Smaller private files are no sources: they are the ones, like
	// /etc/shadow, that a machine changes. Larger ones are initrds.
	minPrivate = 1 << 20
	// openMemory is shared by the files being opened, each counting as
	// openFactor times its size.
	openMemory, openFactor = 1 << 30, 32
)

// IsSource reports whether every base has f unchanged at its path.
func IsSource(f codec.OldFile) bool { return f.Path != "" && (!f.Private || f.Size >= minPrivate) }

// Build reads both images. It opens no stream of more than maxPlain bytes.
func Build(ctx context.Context, job codec.EncodeJob, maxPlain int) (*Catalog, error) {
	c := &Catalog{Layers: make([][]*File, len(job.Layers)), byHash: map[[sha256.Size]byte][]*Unit{}}
	var old, changed []*File
	var total int64
	for _, f := range job.Old {
		if IsSource(f) {
			old, total = append(old, &File{Unit: Unit{Names: f.Names, Size: f.Size}, Path: f.Path}), total+f.Size
		}
	}
	for i, layer := range job.Layers {
		for _, m := range layer.Members {
			c.Layers[i] = append(c.Layers[i], &File{Unit: Unit{Names: m.Names, Size: m.Size}, Layer: i, Start: m.Offset})
			total += m.Size
		}
		changed = append(changed, c.Layers[i]...)
	}
	task := progress.Start(ctx, "unpacking files", total)
	defer task.Done()
	for _, files := range [][]*File{old, changed} {
		memory := semaphore.NewWeighted(openMemory)
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(job.Jobs)
		for _, f := range files {
			group.Go(func() error {
				need := min(min(f.Size, maxOpened)*openFactor, openMemory)
				if err := memory.Acquire(ctx, need); err != nil {
					return err
				}
				defer memory.Release(need)
				defer task.Add(f.Size)
				return c.read(ctx, job, f, maxPlain)
			})
		}
		if err := group.Wait(); err != nil {
			return nil, err
		}
		c.add(files)
	}
	indexed := make([]similar.File, len(c.units))
	for i, u := range c.units {
		indexed[i] = similar.File{Names: u.Names, Sketch: u.sketch}
	}
	c.index = similar.NewIndex(indexed)
	return c, nil
}

func (c *Catalog) read(ctx context.Context, job codec.EncodeJob, f *File, maxPlain int) error {
	f.File = f
	var r io.Reader
	if f.Old() {
		file, err := job.Files.Open(f.Path)
		if err != nil {
			return fmt.Errorf("open old file %q: %w", f.Path, err)
		}
		defer file.Close()
		r = io.NewSectionReader(file, 0, f.Size)
	} else {
		r = io.NewSectionReader(job.Layers[f.Layer].Tar, f.Start, f.Size)
	}
	if f.Size > maxOpened {
		return describeLarge(f, progress.Reader(ctx, nil, r))
	}
	buf := make([]byte, f.Size)
	if _, err := io.ReadFull(r, buf); err != nil {
		return fmt.Errorf("read file %q: %w", f.Names, err)
	}
	if describe(&f.Unit, buf); !f.Old() && c.sameOldFile(&f.Unit) {
		return nil
	}
	o := opener{ctx: ctx, prove: !f.Old(), maxPlain: maxPlain, plain: maxExpansion * f.Size, attempts: 64 + len(buf)>>14}
	o.open(&f.Unit, buf, 0, false)
	return ctx.Err()
}

func (c *Catalog) sameOldFile(u *Unit) bool {
	for _, same := range c.byHash[u.Hash] {
		if same.Parent == nil {
			return true
		}
	}
	return false
}

func describeLarge(f *File, r io.Reader) error {
	hash, sketcher, buf := sha256.New(), similar.NewSketcher(f.Size), make([]byte, 1<<20)
	for left := f.Size; left > 0; left -= int64(len(buf)) {
		buf = buf[:min(int64(len(buf)), left)]
		if _, err := io.ReadFull(r, buf); err != nil {
			return fmt.Errorf("read file %q: %w", f.Names, err)
		}
		hash.Write(buf)
		_, _ = sketcher.Write(buf)
		f.Sum = frame.Sum(f.Sum, buf)
	}
	f.Hash, f.sketch = [sha256.Size]byte(hash.Sum(nil)), sketcher.Sketch()
	return nil
}

// add indexes the units of files. One that repeats another is no better a
// source, unless it is an old file with a name of its own.
func (c *Catalog) add(files []*File) {
	loose := map[[sha256.Size]byte]bool{}
	for _, f := range files {
		for u := &f.Unit; u != nil && f.Old(); u = u.Plain {
			loose[u.Hash] = true
		}
	}
	for _, f := range files {
		f.Walk(func(u *Unit) bool {
			if len(c.byHash[u.Hash]) == 0 && !loose[u.Hash] || f.Old() && u.isWholeFile() {
				c.units = append(c.units, u)
			}
			c.byHash[u.Hash] = append(c.byHash[u.Hash], u)
			return true
		})
	}
}

// Same returns the units with the bytes of u, itself among them: first the old
// ones, then the new ones in the order in which they are rebuilt.
func (c *Catalog) Same(u *Unit) []*Unit { return c.byHash[u.Hash] }

// A Choice is a unit that resembles another, and about how many bytes it shares.
type Choice struct {
	Unit   *Unit
	Shared int64
}

// Similar returns up to n allowed units that resemble u, the best first. All
// but that one hold at most size bytes together.
func (c *Catalog) Similar(u *Unit, n int, size int64, allow func(*Unit) bool) []Choice {
	limits := similar.Limits{Sources: n, Bytes: size, Allow: func(i int) bool {
		other := c.units[i]
		return other.File.Before(u.File) && (other.Plain == nil || u.Plain != nil) && allow(other)
	}}
	var choices []Choice
	for _, choice := range c.index.Choose(similar.File{Names: u.Names, Sketch: u.sketch}, limits) {
		choices = append(choices, Choice{c.units[choice.File], choice.Shared})
	}
	return choices
}

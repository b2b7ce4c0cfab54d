package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/format/splitstream"
)

// All yields the digest of every object, in order.
func (p *Pool) All() iter.Seq2[fsverity.Digest, error] {
	return func(yield func(fsverity.Digest, error) bool) {
		for i := range 256 {
			prefix := fmt.Sprintf("%02x", i)
			entries, err := os.ReadDir(filepath.Join(p.ObjectsDir(), prefix))
			if err != nil && !errors.Is(err, fs.ErrNotExist) && !yield(fsverity.Digest{}, err) {
				return
			}
			for _, entry := range entries {
				if d, err := fsverity.Parse(prefix + entry.Name()); err == nil && !yield(d, nil) {
					return
				}
			}
		}
	}
}

// Marks is what a sweep keeps.
type Marks struct {
	objects map[fsverity.Digest]bool
	visited map[fsverity.Digest]bool // splitstreams
	streams map[Stream]bool
}

// Mark finds all that the streams reach, and what other tools that share the
// pool keep with their refs. A stream that the pool lacks is passed over, but
// one that cannot be read is an error.
func (p *Pool) Mark(ctx context.Context, streams []Stream) (*Marks, error) {
	m := &Marks{map[fsverity.Digest]bool{}, map[fsverity.Digest]bool{}, map[Stream]bool{}}
	for _, s := range streams {
		m.streams[s] = true
		d, err := p.streamObject(s)
		if err == nil {
			err = p.mark(ctx, m, d, false)
		} else if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("stream %s: %w", s, err)
		}
	}
	return m, p.markForeign(ctx, m)
}

// mark keeps a splitstream and its objects, and if deep the streams below it.
// Our own roots are all listed, so they need no descent.
func (p *Pool) mark(ctx context.Context, m *Marks, d fsverity.Digest, deep bool) error {
	if done, ok := m.visited[d]; ok && (done || !deep) {
		return nil
	}
	m.visited[d], m.objects[d] = deep, true
	r, closer, err := p.openStream(ctx, d)
	if err != nil {
		return err
	}
	_ = closer.Close()
	for _, object := range r.Objects {
		m.objects[object] = true
	}
	for _, below := range r.Streams {
		if !deep {
			break
		}
		if err := p.mark(ctx, m, below, true); errors.Is(err, splitstream.ErrNotSplitstream) {
			continue // composefs-rs names EROFS images this way too
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (p *Pool) markForeign(ctx context.Context, m *Marks) error {
	return filepath.WalkDir(filepath.Join(p.dir, refsDir), func(path string, entry fs.DirEntry, err error) error {
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return nil
		case err != nil:
			return err
		case path == filepath.Join(p.dir, ownRefsDir):
			return filepath.SkipDir
		case entry.Type() != fs.ModeSymlink:
			return nil
		}
		target, err := os.Readlink(path)
		if err != nil {
			return err
		}
		d, err := p.streamObject(Stream(filepath.Base(target)))
		if err == nil {
			err = p.mark(ctx, m, d, true)
		}
		if err != nil {
			return fmt.Errorf("another tool's ref %s: %w", path, err)
		}
		return nil
	})
}

// Sweep removes the streams and objects that are not marked and are not linked
// composefs images, and returns how many objects and bytes that is. Links go
// first and durably, so none ever outlives its objects.
func (p *Pool) Sweep(ctx context.Context, m *Marks, dryRun bool) (objects int, bytes int64, err error) {
	images, err := p.Images()
	if err != nil {
		return 0, 0, err
	}
	for _, d := range images {
		m.objects[d] = true
	}
	if err := p.sweepLinks(ctx, m, dryRun); err != nil {
		return 0, 0, err
	}
	for d, err := range p.All() {
		if err != nil || ctx.Err() != nil {
			return objects, bytes, cmp.Or(err, context.Cause(ctx))
		}
		if m.objects[d] {
			continue
		}
		path := p.ObjectPath(d)
		info, err := os.Lstat(path)
		if err == nil && !dryRun {
			err = disk.Remove(path)
		}
		if err != nil {
			return objects, bytes, err
		}
		objects, bytes = objects+1, bytes+disk.Usage(info)
	}
	return objects, bytes, nil
}

func (p *Pool) sweepLinks(ctx context.Context, m *Marks, dryRun bool) error {
	var doomed []string
	refs, err := os.ReadDir(filepath.Join(p.dir, ownRefsDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, ref := range refs {
		if !m.streams[ManifestStream(digest.NewDigestFromEncoded(digest.SHA256, ref.Name()))] {
			doomed = append(doomed, filepath.Join(p.dir, ownRefsDir, ref.Name()))
		}
	}
	links, err := os.ReadDir(filepath.Join(p.dir, streamsDir))
	if err != nil {
		return err
	}
	for _, link := range links {
		s := Stream(link.Name())
		if link.IsDir() || m.streams[s] {
			continue
		}
		d, err := p.streamObject(s)
		switch {
		case disk.IsTemp(string(s)), s.isOCI() && (err != nil || !m.visited[d]):
			doomed = append(doomed, p.streamPath(s))
		case !s.isOCI() && err == nil: // another tool's, so it stays whole
			if err := p.mark(ctx, m, d, true); err != nil {
				return fmt.Errorf("another tool's stream %q: %w", s, err)
			}
		}
	}
	if dryRun {
		return nil
	}
	for _, path := range doomed {
		if err := disk.Remove(path); err != nil {
			return err
		}
	}
	return syncDirs(map[string]bool{filepath.Join(p.dir, streamsDir): true, filepath.Join(p.dir, imagesDir): true})
}

package staticdelta

import (
	"cmp"
	"context"
	"io/fs"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/delta/match"
	"github.com/sheaf/sheaf/internal/delta/similar"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

// method is how a part produces an object. Parts are filled in this order, so
// that like bytes meet in the compressor.
type method int

const (
	asMetadata method = iota
	byCopies
	byPatch
	whole
)

const (
	// spanBits is about what the 24 bytes of a bsdiff record compress to.
	spanBits = 72
	// minCopy is the shortest run that is worth the operations around a copy.
	minCopy = 32
	// minShared is the least that a file must share with its source: naming that takes 32 bytes.
	minShared = 80
	// A patch spells out the zeros of every unchanged byte. This many of them
	// compress to what one more copy costs.
	zerosPerCopy = 64 << 10
)

// item is an object of a commit and, if the delta has to produce it, the way.
type item struct {
	name   object.Name
	paths  []string
	header object.Header // Size is set for metadata too
	sketch similar.Sketch

	method method
	source object.Checksum
	spans  []match.Span
}

// payloadSize is about how much the item adds to a part before compression.
func (it *item) payloadSize() int64 {
	size := it.header.Size + int64(len(it.header.Target))
	if it.method == byCopies {
		for _, s := range it.spans {
			size -= s.Len - 16
		}
	}
	return size
}

// inventory lists the objects below root that are not in known, in path order,
// and adds them to it.
func (g *generator) inventory(ctx context.Context, root object.Dir, known repo.Set) ([]*item, error) {
	var items []*item
	files := map[object.Checksum]*item{}
	add := func(name object.Name) bool {
		isNew := known.Add(name)
		if isNew {
			items = append(items, &item{name: name})
		}
		return isNew
	}
	err := g.repo.Walk(ctx, repo.Root(root), func(n repo.Node) error {
		if n.IsDir() {
			if add(n.Dir.Meta.As(object.TypeDirMeta)); !add(n.Dir.Tree.As(object.TypeDirTree)) {
				return fs.SkipDir
			}
			return nil
		}
		if add(n.File.As(object.TypeFile)) {
			files[n.File] = items[len(items)-1]
		}
		if it := files[n.File]; it != nil {
			it.paths = append(it.paths, strings.TrimPrefix(n.Path, "/"))
		}
		return nil
	})
	return items, err
}

func each[T any](ctx context.Context, workers int, list []T, do func(context.Context, T) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(workers)
	for _, element := range list {
		group.Go(func() error {
			if err := context.Cause(groupCtx); err != nil {
				return err
			}
			return do(groupCtx, element)
		})
	}
	return group.Wait()
}

// plan decides how to produce each object of the new tree that the old one lacks.
func (g *generator) plan(ctx context.Context, oldRoot *object.Dir, newRoot object.Dir) (items []*item, err error) {
	known := repo.Set{}
	var old []*item
	if oldRoot != nil {
		if old, err = g.inventory(ctx, *oldRoot, known); err != nil {
			return nil, err
		}
	}
	if items, err = g.inventory(ctx, newRoot, known); err != nil || len(items) == 0 {
		return nil, err
	}
	defer progress.Start(ctx, "comparing files", 0).Done()
	if err := each(ctx, g.repo.Workers(), slices.Concat(old, items), func(ctx context.Context, it *item) error { return g.examine(ctx, it, old != nil) }); err != nil {
		return nil, err
	}
	// A client may run as a user who cannot read the old commit's private files.
	old = slices.DeleteFunc(old, func(it *item) bool { return !it.header.IsRegular() || it.header.Mode&0o004 == 0 })
	files := make([]similar.File, len(old))
	for i, it := range old {
		files[i] = similar.File{Names: it.paths, Sketch: it.sketch}
	}
	index := similar.NewIndex(files)
	largestFirst := slices.SortedStableFunc(slices.Values(items), func(a, b *item) int { return cmp.Compare(b.header.Size, a.header.Size) })
	return items, each(ctx, g.repo.Workers(), largestFirst, func(ctx context.Context, it *item) error {
		if !it.header.IsRegular() || it.header.Size < minShared {
			return nil
		}
		// A namesake comes first however little it shares, so try the runner-up too.
		var best int64
		for _, choice := range index.Choose(similar.File{Names: it.paths, Sketch: it.sketch}, similar.Limits{Sources: 2}) {
			if best > 0 && choice.Shared < it.header.Size/4 {
				break
			}
			if err := g.compare(ctx, it, old[choice.File].name.Checksum, &best); err != nil {
				return err
			}
		}
		return nil
	})
}

func (g *generator) examine(ctx context.Context, it *item, sketch bool) error {
	if it.name.Type != object.TypeFile {
		data, err := g.repo.ReadMetadata(it.name)
		it.header.Size = int64(len(data))
		return err
	}
	content, err := g.repo.OpenFile(it.name.Checksum)
	if err != nil {
		return err
	}
	defer content.Close()
	if it.header, it.method = content.Header, whole; sketch {
		sketcher := similar.NewSketcher(content.Size)
		_, err = repo.Copy(sketcher, progress.Reader(ctx, nil, content))
		it.sketch = sketcher.Sketch()
	}
	return err
}

// compare makes source the item's, if they share more bytes than best.
func (g *generator) compare(ctx context.Context, it *item, source object.Checksum, best *int64) error {
	p, err := g.openPair(ctx, it.name.Checksum, source)
	if err != nil {
		return err
	}
	defer p.Close()
	spans, err := match.AlignFiles(ctx, p.target, []match.File{p.source}, match.Options{SpanBits: spanBits})
	if err != nil {
		return err
	}
	runs, shared, err := p.exactRuns(spans, minCopy)
	if err != nil {
		return err
	}
	var copied int64
	for _, run := range runs {
		copied += run.Len
	}
	size := p.target.Size()
	how := byPatch
	// ostree holds a patched file in memory, hence the limit.
	mustCopy := max(size, p.source.Size()) > min(g.MaxPatchSize, maxRun)
	if mustCopy || int64(len(runs)-len(spans))+(shared-copied)/minCopy <= size/zerosPerCopy && int64(len(spans)) <= 1+size/zerosPerCopy {
		how, spans, shared = byCopies, runs, copied
	}
	if shared > max(*best, minShared) {
		it.method, it.source, it.spans, *best = how, source, spans, shared
	}
	return nil
}

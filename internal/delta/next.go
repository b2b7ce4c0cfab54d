package delta

import (
	"cmp"
	"context"
	"io"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// Next returns the base for a delta that starts from this one's target, where the
// old image may be no more than its files. applied is what Apply made of base,
// and the result is valid until that is closed.
//
// The files of the layers that the delta carries are laid over the old ones. That
// is wrong for a path that a reused layer further up has too. A layer that is
// rebuilt from such a file then fails its diff_id, as with any wrong old file.
func (d *Delta) Next(ctx context.Context, base Base, applied *image.Image, scratch image.Scratch) (Base, error) {
	lower, err := base.files(ctx, scratch)
	if err != nil {
		return Base{}, err
	}
	unpacked, err := applied.Unpack(ctx, slices.DeleteFunc(applied.DistinctLayers(), func(l image.Layer) bool { return !d.Carries(l) }), scratch)
	if err != nil {
		return Base{}, err
	}
	files := overlaidFiles{lower: lower, bodies: map[string]tree.Body{}, links: map[string]string{}}
	tars := image.Bodies{}
	for _, u := range unpacked {
		tars[u.DiffID] = u.Tar
		for _, e := range u.Entries {
			files.add(e)
		}
	}
	next, err := image.New(applied.RawManifest, applied.RawConfig, image.Source{
		BlobSource: image.Blobs{},
		Tar: func(ctx context.Context, l image.Layer) (io.ReadCloser, error) {
			if tar, ok := tars[l.DiffID]; ok {
				return tar.Open()
			}
			return applied.Source.Tar(ctx, l)
		},
	})
	return Base{Image: next, Files: files}, err
}

// overlaidFiles ignores whiteouts, since a delta names only files that exist.
type overlaidFiles struct {
	lower  codec.Files
	bodies map[string]tree.Body
	// links are the hardlinks to files of lower.
	links map[string]string
}

func (o overlaidFiles) add(e tree.Entry) {
	switch {
	case e.Kind == tree.Add && e.Inode.IsRegular():
		o.bodies[e.Path] = e.Inode.Body
	case e.Kind == tree.Hardlink && o.bodies[e.Link] != nil:
		o.bodies[e.Path] = o.bodies[e.Link]
	case e.Kind == tree.Hardlink:
		delete(o.bodies, e.Path)
		o.links[e.Path] = e.Link
	}
}

func (o overlaidFiles) Open(path string) (codec.File, error) {
	if body := o.bodies[path]; body != nil {
		return openBody(body)
	}
	return o.lower.Open(cmp.Or(o.links[path], path))
}

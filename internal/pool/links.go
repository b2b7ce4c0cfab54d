package pool

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/format/splitstream"
)

// Stream is the name of a splitstream below streams/.
type Stream string

// LayerStream names the splitstream of a layer.
func LayerStream(diffID digest.Digest) Stream { return Stream("oci-layer-" + diffID) }

// ConfigStream names the splitstream of an image's config.
func ConfigStream(config digest.Digest) Stream { return Stream("oci-config-" + config) }

// ManifestStream names the splitstream of an image's manifest.
func ManifestStream(manifest digest.Digest) Stream { return Stream("oci-manifest-" + manifest) }

func (p *Pool) streamPath(s Stream) string { return filepath.Join(p.dir, streamsDir, string(s)) }

// Has reports whether the pool has a stream, and so all that the stream needs.
func (p *Pool) Has(s Stream) bool {
	_, err := os.Stat(p.streamPath(s))
	return err == nil
}

// streamObject returns the object that holds a stream, or fs.ErrNotExist.
func (p *Pool) streamObject(s Stream) (fsverity.Digest, error) { return linkedObject(p.streamPath(s)) }

func linkedObject(link string) (fsverity.Digest, error) {
	target, err := os.Readlink(link)
	if err != nil {
		return fsverity.Digest{}, err
	}
	d, err := fsverity.Parse(filepath.Base(filepath.Dir(target)) + filepath.Base(target))
	if err != nil {
		return d, fmt.Errorf("%s does not point to an object: %w", link, ErrDamaged)
	}
	return d, nil
}

// openStream opens the splitstream in object d, after verifying it.
func (p *Pool) openStream(ctx context.Context, d fsverity.Digest) (*splitstream.Reader, io.Closer, error) {
	if err := p.VerifyObject(ctx, d, nil); err != nil {
		return nil, nil, err
	}
	f, err := p.openObject(d)
	if err != nil {
		return nil, nil, err
	}
	size, err := f.Seek(0, io.SeekEnd)
	var r *splitstream.Reader
	if err == nil {
		r, err = splitstream.NewReader(f, size)
	}
	if err != nil {
		return nil, nil, errors.Join(err, f.Close())
	}
	return r, streamCloser{r, f}, nil
}

type streamCloser struct {
	reader *splitstream.Reader
	file   *os.File
}

func (c streamCloser) Close() error {
	c.reader.Close()
	return c.file.Close()
}

// Objects lists what a stream needs: its own object first, then those that it
// refers to directly. If the stream's own object is damaged, that alone comes
// with the error.
func (p *Pool) Objects(ctx context.Context, s Stream) ([]fsverity.Digest, error) {
	d, err := p.streamObject(s)
	if err != nil {
		return nil, err
	}
	r, closer, err := p.openStream(ctx, d)
	if err != nil {
		return []fsverity.Digest{d}, err
	}
	defer closer.Close()
	return append([]fsverity.Digest{d}, r.Objects...), nil
}

// ImagePath is the link that keeps the composefs image d.
func (p *Pool) ImagePath(d fsverity.Digest) string {
	return filepath.Join(p.dir, imagesDir, d.String())
}

// Images lists the composefs images that have links.
func (p *Pool) Images() ([]fsverity.Digest, error) {
	entries, err := os.ReadDir(filepath.Join(p.dir, imagesDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var images []fsverity.Digest
	for _, entry := range entries {
		if d, err := fsverity.Parse(entry.Name()); err == nil {
			images = append(images, d)
		}
	}
	return images, nil
}

// UnlinkImage lets the next sweep take a composefs image.
func (p *Pool) UnlinkImage(d fsverity.Digest) error { return disk.Remove(p.ImagePath(d)) }

// isOCI reports whether sheaf makes streams with such names, and so may remove them.
func (s Stream) isOCI() bool {
	return strings.HasPrefix(string(s), "oci-layer-") || strings.HasPrefix(string(s), "oci-config-") || strings.HasPrefix(string(s), "oci-manifest-")
}

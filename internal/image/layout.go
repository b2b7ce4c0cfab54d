package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/tree"
)

// MaxIndexSize bounds the index.json of a layout, which may list a whole store.
const MaxIndexSize = 64 << 20

// Layout is an OCI layout, in a directory or an archive, or a docker archive
// presented as one. It is a BlobSource.
type Layout struct {
	// Index lists what the layout holds.
	Index v1.Index
	files files
	// made holds the blobs of a docker archive, which has no blobs directory.
	made map[digest.Digest]tree.Body
}

type files interface {
	// body fails with fs.ErrNotExist if there is no such file.
	body(name string) (tree.Body, error)
	io.Closer
}

// OpenLayout opens a directory or an archive, going by what is there. The path
// "-" is standard input. Only an archive that is compressed or comes through a
// pipe uses scratch space.
func OpenLayout(ctx context.Context, path string, scratch Scratch) (*Layout, error) {
	files, err := openFiles(ctx, path, scratch)
	if err != nil {
		return nil, err
	}
	l := &Layout{files: files}
	if err := l.readIndex(ctx); err != nil {
		return nil, errors.Join(err, files.Close())
	}
	return l, nil
}

func openFiles(ctx context.Context, path string, scratch Scratch) (files, error) {
	if path == "-" {
		return openArchive(ctx, os.Stdin, scratch)
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return directory(path), nil
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	return openArchive(ctx, f, scratch)
}

func (l *Layout) readIndex(ctx context.Context) error {
	raw, err := l.readFile(v1.ImageIndexFile, MaxIndexSize)
	if err == nil {
		l.Index, err = ParseIndex(raw)
		return err
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if raw, err = l.readFile(dockerManifestFile, MaxManifestSize); errors.Is(err, fs.ErrNotExist) {
		return errors.New("it is not an OCI layout, an OCI archive or a docker archive: it has no index.json or manifest.json")
	} else if err != nil {
		return err
	}
	return l.convertDocker(ctx, raw)
}

func (l *Layout) readFile(name string, limit int64) ([]byte, error) {
	body, err := l.files.body(name)
	if err != nil {
		return nil, err
	}
	if body.Size() > limit {
		return nil, fmt.Errorf("%q exceeds the limit of %d MiB", name, limit>>20)
	}
	return tree.ReadAll(body)
}

// Body gives random access to a blob, unverified, or fails with ErrNoBlob.
func (l *Layout) Body(d digest.Digest) (tree.Body, error) {
	if err := CheckDigest(d); err != nil {
		return nil, err
	}
	if body, ok := l.made[d]; ok {
		return body, nil
	}
	body, err := l.files.body(BlobName(d))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, NoBlob(d)
	}
	return body, err
}

// BlobName is the path of a blob within a layout. The digest must be valid.
func BlobName(d digest.Digest) string { return "blobs/sha256/" + d.Encoded() }

// Blob implements BlobSource.
func (l *Layout) Blob(_ context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	body, err := l.Body(desc.Digest)
	if err != nil {
		return nil, err
	}
	return body.Open()
}

// Transport says what the layout is, whatever it was called. Only an archive that
// is of both kinds, as docker now writes them, goes by spelled.
func (l *Layout) Transport(spelled Transport) Transport {
	if _, ok := l.files.(directory); ok {
		return OCILayout
	}
	has := func(name string) bool {
		_, err := l.files.body(name)
		return err == nil
	}
	if !has(v1.ImageIndexFile) || spelled == DockerArchive && has(dockerManifestFile) {
		return DockerArchive
	}
	return OCIArchive
}

// Close closes the archive, if it is one.
func (l *Layout) Close() error { return l.files.Close() }

// Open reads an image from a layout or archive. Ref.Name may also be "@N", for
// the Nth image counting from 0, or "@DIGEST". Close the image after use.
func Open(ctx context.Context, ref Ref, platform Platform, scratch Scratch) (*Image, error) {
	l, err := OpenLayout(ctx, ref.Location, scratch)
	if err != nil {
		return nil, err
	}
	img, err := l.image(ctx, ref, platform)
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	img.OnClose(l)
	return img, nil
}

func (l *Layout) image(ctx context.Context, ref Ref, platform Platform) (*Image, error) {
	entries, name := l.Index.Manifests, ref.Name
	if entry, ok := l.Numbered(name); ok {
		entries, name = []v1.Descriptor{entry}, ""
	}
	img, err := Select(ctx, l, entries, name, platform)
	if err != nil {
		return nil, err
	}
	img.Transport = l.Transport(ref.Transport)
	ref.Transport = cmp.Or(ref.Transport, img.Transport)
	img.Origin = originOf(ref)
	return img, nil
}

// originOf returns a reference that works from any directory, or "" for a pipe.
func originOf(ref Ref) string {
	info, err := os.Stat(ref.Location)
	if err != nil || (!info.IsDir() && !info.Mode().IsRegular()) {
		return ""
	}
	if ref.Location, err = filepath.Abs(ref.Location); err != nil {
		return ""
	}
	return ref.String()
}

// directory is a layout on disk. Blobs may be symlinks to elsewhere, as build
// tools leave them: what is read is always checked against a digest.
type directory string

func (d directory) body(name string) (tree.Body, error) {
	path := filepath.Join(string(d), memberName(name))
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	return tree.OnDisk{Path: path, Length: info.Size()}, nil
}

func (directory) Close() error { return nil }

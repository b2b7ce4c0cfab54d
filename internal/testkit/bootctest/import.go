package bootctest

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/testkit"
)

// layerKind says how a layer becomes a commit.
type layerKind int

const (
	commitKind  layerKind = iota // it has the image's own commit
	chunkKind                    // its objects go in one flat directory, named by checksum
	derivedKind                  // its files are filtered, on top of ostree's layers
	plainKind                    // its files are filtered, in an image that has no such layers
)

func kindOfLayer(index, ostreeLayers int) layerKind {
	switch {
	case ostreeLayers == 0:
		return plainKind
	case index == 0:
		return commitKind
	case index < ostreeLayers:
		return chunkKind
	}
	return derivedKind
}

// importLayer returns the commit for a layer's blob ref. Like bootc, it checks
// the checksums of ostree objects, and neither the blob's digest nor its diff_id.
func (r repository) importLayer(ctx context.Context, blob []byte, mediaType string, kind layerKind) (string, error) {
	entries, err := readLayer(blob, mediaType)
	if err != nil {
		return "", err
	}
	if kind == derivedKind || kind == plainKind {
		return r.ostree(ctx, testkit.Tar(filterLayer(entries, kind)...), "commit", "--orphan", "--fsync=no", "--tar-autocreate-parents", "--tree=tar=-")
	}
	commit, files, err := r.importObjects(entries)
	if err != nil {
		return "", err
	}
	if kind == commitKind {
		if commit == "" {
			return "", errors.New("the first layer has no commit")
		}
		return commit, nil
	}
	tree, meta := dirtree(files), dirmeta(testkit.Dir("."))
	flat := commitOf(checksumOf(tree), checksumOf(meta))
	for kind, object := range map[string]gvariant.Value{"dirtree": tree, "dirmeta": meta, "commit": flat} {
		if err := r.write(checksumOf(object).path(kind), object.Data()); err != nil {
			return "", err
		}
	}
	return checksumOf(flat).String(), nil
}

// readLayer goes by the media type, as bootc does, not by the blob's first bytes.
func readLayer(blob []byte, mediaType string) ([]testkit.Entry, error) {
	switch {
	case strings.HasSuffix(mediaType, "gzip"):
		r, err := gzip.NewReader(bytes.NewReader(blob))
		if err != nil {
			return nil, err
		}
		return testkit.ReadTar(r)
	case strings.HasSuffix(mediaType, "zstd"):
		r, err := zstd.NewReader(bytes.NewReader(blob))
		if err != nil {
			return nil, err
		}
		defer r.Close()
		return testkit.ReadTar(r)
	}
	return testkit.ReadTar(bytes.NewReader(blob))
}

// filterLayer keeps of an ordinary layer what bootc keeps, with etc as usr/etc.
func filterLayer(entries []testkit.Entry, kind layerKind) []testkit.Entry {
	move := func(name string) (moved string, keep bool) {
		name = cleanPath(name)
		top, below, _ := strings.Cut(name, "/")
		switch top {
		case "etc":
			return "usr/" + name, true
		case ".", "usr", "var":
			return name, true
		case "run", "tmp", "proc", "sys", "dev":
			return name, kind == plainKind && below == ""
		}
		return name, kind == plainKind
	}
	kept := []testkit.Entry{testkit.Dir(".")}
	for _, e := range entries {
		name, keep := move(e.Name)
		if e.Typeflag == tar.TypeLink {
			e.Linkname, _ = move(e.Linkname)
		}
		if keep {
			e.Name, e.Format = name, tar.FormatPAX
			kept = append(kept, e)
		}
	}
	return kept
}

// importObjects stores the objects of a layer that ostree wrote. It returns the
// layer's commit, if it has one, and its content objects by checksum.
func (r repository) importObjects(entries []testkit.Entry) (commit string, files map[string]*node, err error) {
	files = map[string]*node{}
	xattrs := map[checksum]gvariant.Value{}
	for _, e := range entries {
		stored, ok := strings.CutPrefix(cleanPath(e.Name), repoInLayer+"objects/")
		if !ok || e.Typeflag == tar.TypeDir {
			continue
		}
		name, kind, _ := strings.Cut(strings.Replace(stored, "/", "", 1), ".")
		sum, err := parseChecksum(name)
		if err != nil {
			return "", nil, err
		}
		switch kind {
		case "file-xattrs-link":
			xattrs[sum], err = gvariant.Decode(xattrListType, e.Body)
		case "file":
			files[name] = &node{sum: sum}
			err = r.writeContent(sum, e, xattrs[sum])
		case "commit":
			commit = name
			fallthrough
		default:
			err = r.writeMetadata(sum, kind, e.Body)
		}
		if err != nil {
			return "", nil, fmt.Errorf("%s: %w", stored, err)
		}
	}
	return commit, files, nil
}

var errChecksum = errors.New("the object does not have the checksum that names it")

func (r repository) writeMetadata(sum checksum, kind string, data []byte) error {
	if sha256.Sum256(data) != sum {
		return errChecksum
	}
	return r.write(sum.path(kind), data)
}

// writeContent stores a file or symlink as a bare repository does, with its real owner, mode and attributes.
func (r repository) writeContent(sum checksum, e testkit.Entry, xattrs gvariant.Value) error {
	if !xattrs.Is(xattrListType.String()) {
		return errors.New("no extended attributes come before the object")
	}
	if contentChecksum(e, xattrs) != sum {
		return errChecksum
	}
	final, temporary := r.path(sum.path("file")), r.path(path.Join("tmp", sum.String()))
	if _, err := os.Lstat(final); err == nil {
		return nil
	}
	var err error
	if e.Typeflag == tar.TypeSymlink {
		err = errors.Join(os.Symlink(e.Linkname, temporary), os.Lchown(temporary, e.Uid, e.Gid))
	} else {
		// A change of owner clears set-ID bits and capabilities, so it comes first.
		err = errors.Join(os.WriteFile(temporary, e.Body, 0o600), os.Chown(temporary, e.Uid, e.Gid),
			unix.Chmod(temporary, uint32(e.Mode&0o7777)), os.Chtimes(temporary, time.Unix(0, 0), time.Unix(0, 0)))
	}
	for xattr := range xattrs.Elements() {
		name, value := xattr.Fields()[0].Data(), xattr.Fields()[1].Data()
		err = errors.Join(err, unix.Lsetxattr(temporary, strings.TrimSuffix(string(name), "\x00"), value, 0))
	}
	if err := errors.Join(err, os.MkdirAll(filepath.Dir(final), 0o755)); err != nil {
		return err
	}
	return os.Rename(temporary, final)
}

package commit

import (
	"archive/tar"
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"path"
	"strings"

	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/ostree/inode"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// handOverSize is the size up to which a file is held in memory for a worker.
// A larger one is stored as it is read.
const handOverSize = 4 << 20

// FromTar commits a tar, compressed or not. As in ostree, whiteouts are ordinary
// files, and missing directories are an error unless makeParents is set.
func FromTar(r io.Reader, makeParents bool) Source {
	return func(ctx context.Context, b *builder) error {
		plain, _, err := compression.NewReader(progress.Reader(ctx, nil, r))
		if err != nil {
			return fmt.Errorf("read tar: %w", err)
		}
		defer plain.Close()
		scanner := tarscan.NewScanner(bufio.NewReaderSize(plain, 256<<10), io.Discard)
		for count := 0; count < tree.MaxEntries; count++ {
			h, err := scanner.Next()
			if err == io.EOF { //nolint:errorlint // a wrapped EOF is the stream's failure
				return nil
			}
			if err != nil {
				return fmt.Errorf("read tar: %w", err)
			}
			if err := b.addTarEntry(ctx, h, scanner, makeParents); err != nil {
				return at(h.Name, err)
			}
		}
		return fmt.Errorf("read tar: it exceeds the limit of %d entries", tree.MaxEntries)
	}
}

func (b *builder) addTarEntry(ctx context.Context, h tarscan.Header, body io.Reader, makeParents bool) error {
	clean, err := tree.Clean(h.Name)
	p := "/" + clean
	if err != nil || h.Typeflag == tar.TypeXGlobalHeader || b.skips(p) {
		return err
	}
	attrs, err := tarAttrs(h.Header)
	if err == nil && makeParents {
		err = b.makeDirs(path.Dir(p), object.Attrs{UID: attrs.UID, GID: attrs.GID, Mode: uint32(tree.Dir) | 0o755})
	}
	file := object.Header{Attrs: attrs}
	switch {
	case err != nil:
		return err
	case h.Typeflag == tar.TypeDir:
		attrs.Mode |= uint32(tree.Dir)
		return b.addDir(p, attrs)
	case h.Typeflag == tar.TypeLink:
		return b.addHardlink(p, h.Linkname)
	case h.Typeflag == tar.TypeSymlink:
		file.Mode, file.Target = symlinkMode, h.Linkname
	case h.IsFile():
		file.Mode, file.Size = file.Mode|uint32(tree.Regular), h.Size
	default:
		return inode.ErrSpecial
	}
	return b.addStreamed(ctx, p, file, body)
}

// symlinkMode is the only mode that a symlink can have on Linux.
const symlinkMode = uint32(tree.Symlink) | 0o777

func tarAttrs(h *tar.Header) (object.Attrs, error) {
	if min(h.Uid, h.Gid) < 0 || max(h.Uid, h.Gid) > math.MaxUint32 {
		return object.Attrs{}, errors.New("its owner does not fit in 32 bits")
	}
	xattrs := map[string]string{}
	for key, value := range h.PAXRecords {
		if name, ok := strings.CutPrefix(key, "SCHILY.xattr."); ok && name != "" {
			xattrs[name] = value
		}
	}
	return object.Attrs{UID: uint32(h.Uid), GID: uint32(h.Gid), Mode: uint32(h.Mode & 0o7777), Xattrs: object.SortedXattrs(xattrs)}, nil
}

func (b *builder) makeDirs(p string, attrs object.Attrs) error {
	if n := b.lookup(p); n != nil && n.attrs != nil {
		return nil
	}
	if p != "/" {
		if err := b.makeDirs(path.Dir(p), attrs); err != nil {
			return err
		}
	}
	return b.addDir(p, attrs)
}

func (b *builder) addHardlink(p, target string) error {
	clean, err := tree.Clean(target)
	n := b.lookup(clean)
	if err != nil || n == nil || n.children != nil {
		return fmt.Errorf("hardlink to %q, which is not an earlier file", target)
	}
	_, err = b.place(p, n)
	return err
}

func (b *builder) addStreamed(ctx context.Context, p string, h object.Header, body io.Reader) error {
	if h.Size > handOverSize {
		n, err := b.place(p, &node{})
		if err == nil {
			n.sum, err = b.writeFile(ctx, h, body)
		}
		return err
	}
	data := make([]byte, h.Size)
	if _, err := io.ReadFull(body, data); err != nil {
		return err
	}
	return b.addFile(ctx, p, p, func() (object.Checksum, error) { return b.writeFile(ctx, h, bytes.NewReader(data)) })
}

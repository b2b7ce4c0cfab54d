package tree

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"math"
	"path"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/format/tarscan"
)

// Limits, at what Linux allows or well above real use.
const (
	MaxEntries   = 10_000_000 // in a tree, with the directories that layers only imply
	MaxPath      = 4095       // bytes of a path or a symlink's target
	MaxName      = 255        // bytes of a file's or an xattr's name
	MaxDepth     = 1024
	MaxXattrSize = 65535 // bytes of one value
)

// Kind is what an entry does to the tree.
type Kind uint8

// The kinds of entry.
const (
	Add      Kind = iota // puts Inode at Path
	Hardlink             // gives the file at Link the name Path too
	Whiteout             // hides Path of the lower layers
	Opaque               // hides what the lower layers have below Path
)

// Entry is one change that a layer makes.
type Entry struct {
	Kind  Kind
	Path  string
	Link  string
	Inode *Inode
}

// Layer is a layer's entries in tar order.
type Layer struct {
	Name    string // for messages
	Entries []Entry
}

// Again returns the layer for another use in the same image. Its files are new
// inodes, which hardlinks to the first use do not share.
func (l Layer) Again() Layer {
	l.Entries = slices.Clone(l.Entries)
	for i, e := range l.Entries {
		if e.Inode != nil {
			l.Entries[i].Inode = new(*e.Inode)
		}
	}
	return l
}

// The names by which a layer deletes.
const (
	whiteoutPrefix = ".wh."
	opaqueName     = ".wh..wh..opq"
	aufsPrefix     = ".wh..wh."
)

const xattrPrefix = "SCHILY.xattr."

// ReadLayer lists the entries of a tar stream. For each regular file it calls
// body, which may read the content from the scanner.
func ReadLayer(s *tarscan.Scanner, body func(tarscan.Header) (Body, error)) ([]Entry, error) {
	// MaxSparse is for images on their way in. One that is stored has to stay readable.
	var b Budget
	b.sparse.Store(math.MinInt64)
	return b.ReadLayer(s, body)
}

// ReadLayer is the function of that name for one of several layers.
func (b *Budget) ReadLayer(s *tarscan.Scanner, body func(tarscan.Header) (Body, error)) ([]Entry, error) {
	var entries []Entry
	for {
		h, err := s.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is the stream's failure
			return entries, nil
		}
		if err != nil {
			return nil, err
		}
		entry, ok, err := entryOf(h)
		// As parts of a PAX header, they would keep all of it in memory.
		entry.Path, entry.Link = strings.Clone(entry.Path), strings.Clone(entry.Link)
		if err == nil {
			err = b.Spend(entry)
		}
		if err == nil && h.Sparse && b.sparse.Add(h.Size) > MaxSparse {
			err = errSparse
		}
		if err == nil && h.IsFile() {
			var content Body
			if content, err = body(h); entry.Inode != nil {
				entry.Inode.Body = content
			}
		}
		if err != nil {
			return nil, fmt.Errorf("%.300q: %w", h.Name, err)
		}
		if ok {
			entries = append(entries, entry)
		}
	}
}

// entryOf interprets a header; ok is false if it describes no file.
func entryOf(h tarscan.Header) (e Entry, ok bool, err error) {
	if h.Typeflag == tar.TypeXGlobalHeader || h.Typeflag == 'V' { // V is GNU's volume label
		return e, false, nil
	}
	if e.Path, err = Clean(h.Name); err != nil {
		return e, false, err
	}
	dir, name := split(e.Path)
	switch {
	case name == opaqueName:
		return Entry{Kind: Opaque, Path: dir}, true, nil
	case strings.HasPrefix(name, aufsPrefix) && h.Typeflag == tar.TypeDir:
		return e, false, nil // bookkeeping that Docker's aufs driver leaked
	case strings.HasPrefix(name, whiteoutPrefix):
		name = name[len(whiteoutPrefix):]
		if name == "" || name == "." || name == ".." {
			return e, false, errors.New("the whiteout names no file")
		}
		return Entry{Kind: Whiteout, Path: path.Join(dir, name)}, true, nil
	case len(name) > MaxName:
		return e, false, errLongName
	case e.Path == "" && h.Typeflag != tar.TypeDir:
		return e, false, errors.New("the root is not a directory")
	case h.Typeflag == tar.TypeLink:
		e.Kind = Hardlink
		if e.Link, err = Clean(h.Linkname); err != nil {
			return e, false, fmt.Errorf("hardlink to %.300q: %w", h.Linkname, err)
		}
		return e, true, nil
	}
	e.Inode, err = inodeOf(h)
	return e, err == nil, err
}

var typeflags = map[byte]Mode{
	tar.TypeReg: Regular, tar.TypeCont: Regular, tar.TypeGNUSparse: Regular, tar.TypeDir: Dir, 'D': Dir,
	tar.TypeSymlink: Symlink, tar.TypeChar: Char, tar.TypeBlock: Block, tar.TypeFifo: FIFO,
}

func inodeOf(h tarscan.Header) (*Inode, error) {
	fileType, ok := typeflags[h.Typeflag]
	if !ok {
		return nil, fmt.Errorf("unknown tar entry type %q", h.Typeflag)
	}
	for _, id := range []int64{int64(h.Uid), int64(h.Gid), h.Devmajor, h.Devminor} {
		if id < 0 || id > math.MaxUint32 {
			return nil, fmt.Errorf("owner or device number %d does not fit in 32 bits", id)
		}
	}
	n := &Inode{Mode: fileType | Mode(h.Mode&0o7777), UID: uint32(h.Uid), GID: uint32(h.Gid), Mtime: h.ModTime}
	switch fileType {
	case Symlink:
		if h.Linkname == "" || len(h.Linkname) > MaxPath {
			return nil, fmt.Errorf("a symlink's target must have 1 to %d bytes", MaxPath)
		}
		n.Target = strings.Clone(h.Linkname)
	case Char, Block:
		n.Major, n.Minor = uint32(h.Devmajor), uint32(h.Devminor)
	}
	for key, value := range h.PAXRecords {
		name, ok := strings.CutPrefix(key, xattrPrefix)
		if !ok || name == "" {
			continue
		}
		if len(name) > MaxName || len(value) > MaxXattrSize {
			return nil, fmt.Errorf("xattr %.64q exceeds the limit of %d bytes for a name and %d for a value", name, MaxName, MaxXattrSize)
		}
		n.Xattrs = append(n.Xattrs, Xattr{strings.Clone(name), strings.Clone(value)})
	}
	slices.SortFunc(n.Xattrs, func(a, b Xattr) int { return strings.Compare(a.Name, b.Name) })
	return n, nil
}

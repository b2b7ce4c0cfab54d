package ostreetar

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/ostree/object"
)

const (
	// metadataName is the name of a stripped layer's first member. Before a slash
	// and a checksum, it is the path of an old commit's metadata.
	metadataName = "sysroot/ostree/metadata"
	// maxMetadata bounds both, at about a million files.
	maxMetadata = 64 << 20
	lengthSize  = 4
)

func appendObject(metadata, body []byte) []byte {
	return append(binary.LittleEndian.AppendUint32(metadata, uint32(len(body))), body...)
}

func appendPath(paths []byte, path string) []byte { return append(append(paths, path...), 0) }

// An ObjectError says that a base lacks an ostree object of the old image, or
// has it damaged.
type ObjectError struct {
	Object  object.Name
	Problem string
}

func (e *ObjectError) Error() string {
	return fmt.Sprintf("the old image's ostree object %s %s", e.Object, e.Problem)
}

// WithMetadata returns files and, for each ostree commit among them, one more:
// the commit, dirmeta and dirtree objects in the order in which ostree exports
// them, and then the paths of its directories. One path thus names thousands of objects.
func WithMetadata(files codec.Files) codec.Files { return metadataFiles{files} }

// An OldCommit is the commit that the old image was exported from.
type OldCommit struct {
	// Metadata describes the file that [WithMetadata] adds for it.
	Metadata codec.OldFile
	contents map[string]bool // the paths of its content objects
}

// ReadOldCommit reads a commit, given in hex.
func ReadOldCommit(files codec.Files, hex string) (OldCommit, error) {
	sum, err := object.ParseChecksum(hex)
	if err != nil {
		return OldCommit{}, err
	}
	c := newCollector(files)
	c.contents = map[string]bool{}
	if err := c.commit(sum); err != nil {
		return OldCommit{}, err
	}
	size := int64(len(c.metadata) + len(c.paths))
	return OldCommit{codec.OldFile{Path: metadataName + "/" + hex, Names: []string{metadataName}, Size: size}, c.contents}, nil
}

// AsObject returns f under the name of its object, if it is a file of the commit.
// A host keeps that unchanged, whatever becomes of the file at its own path.
func (c OldCommit) AsObject(f codec.OldFile) (codec.OldFile, bool) {
	i := slices.IndexFunc(f.Names, func(name string) bool { return c.contents[name] })
	if i < 0 {
		return f, false
	}
	return codec.OldFile{Path: f.Names[i], Names: slices.Delete(slices.Clone(f.Names), i, i+1), Size: f.Size}, true
}

type metadataFiles struct{ codec.Files }

func (m metadataFiles) Open(name string) (codec.File, error) {
	hex, found := strings.CutPrefix(name, metadataName+"/")
	sum, err := object.ParseChecksum(hex)
	if !found || err != nil {
		return m.openOld(name)
	}
	c := newCollector(m.Files)
	if err := c.commit(sum); err != nil {
		return nil, err
	}
	whole := slices.Concat(c.metadata, c.paths)
	return codec.NewFile(bytes.NewReader(whole), int64(len(whole)), io.NopCloser(nil)), nil
}

// openOld opens a file of the old image. If that is an ostree content object and is
// missing, the error is an [ObjectError], as it is for a missing commit or dirtree.
func (m metadataFiles) openOld(name string) (codec.File, error) {
	f, err := m.Files.Open(name)
	if label, kind := objectAt(name); kind == "file" && errors.Is(err, fs.ErrNotExist) {
		if sum, err := object.ParseChecksum(string(label)); err == nil {
			return nil, &ObjectError{sum.As(object.TypeFile), "is missing"}
		}
	}
	return f, err
}

// A collector reads the metadata objects of a commit, each once.
type collector struct {
	files           codec.Files
	seen            map[object.Name]bool
	subdirs         map[object.Checksum][]object.DirEntry // of each dirtree
	metadata, paths []byte
	contents        map[string]bool // if not nil, it gets the paths of content objects
}

func newCollector(files codec.Files) *collector {
	return &collector{files: files, seen: map[object.Name]bool{}, subdirs: map[object.Checksum][]object.DirEntry{}}
}

func (c *collector) commit(sum object.Checksum) error {
	name := sum.As(object.TypeCommit)
	body, err := c.add(name)
	if err != nil {
		return err
	}
	commit, err := object.DecodeCommit(body)
	if err != nil {
		return &ObjectError{name, "is invalid"}
	}
	return c.directory(commit.Root, "", 0)
}

func (c *collector) directory(dir object.Dir, name string, depth int) error {
	meta, listing := dir.Meta.As(object.TypeDirMeta), dir.Tree.As(object.TypeDirTree)
	if depth > object.MaxDepth || len(c.paths) > maxMetadata {
		return &ObjectError{listing, "is too large"}
	}
	if !c.seen[meta] {
		if _, err := c.add(meta); err != nil {
			return err
		}
	}
	if !c.seen[listing] {
		body, err := c.add(listing)
		if err != nil {
			return err
		}
		tree, err := object.DecodeDirTree(body)
		if err != nil {
			return &ObjectError{listing, "is invalid"}
		}
		c.subdirs[dir.Tree] = tree.Dirs
		if c.contents != nil {
			for _, f := range tree.Files {
				c.contents[objectDir+f.Checksum.As(object.TypeFile).Path(false)] = true
			}
		}
	}
	for _, sub := range c.subdirs[dir.Tree] {
		below := path.Join(name, sub.Name)
		if below == "usr/etc" {
			below = "etc" // as a layer has it
		}
		c.paths = appendPath(c.paths, below)
		if err := c.directory(sub.Dir, below, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (c *collector) add(name object.Name) ([]byte, error) {
	f, err := c.files.Open(objectDir + name.Path(false))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, &ObjectError{name, "is missing"}
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	if f.Size() > maxMetadata-int64(len(c.metadata)) {
		return nil, &ObjectError{name, "is too large"}
	}
	body := make([]byte, f.Size())
	if _, err := io.ReadFull(io.NewSectionReader(f, 0, f.Size()), body); err != nil {
		return nil, fmt.Errorf("read ostree object %s: %w", name, err)
	}
	if object.Sum(body) != name.Checksum {
		return nil, &ObjectError{name, "is damaged"}
	}
	c.seen[name], c.metadata = true, appendObject(c.metadata, body)
	return body, nil
}

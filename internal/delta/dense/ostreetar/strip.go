// Package ostreetar owns the stripped form of the layers that ostree exports,
// in which they cost a delta no more than plain layers do.
//
// Such a layer names each file by its checksum and lists the files in the order
// of those, so its headers are noise. Stripping blanks every name that follows
// from the object's own bytes, orders the files by path, puts each body after
// its real path, and gathers the commit, dirtree and dirmeta objects and the
// directories' paths into one member.
// That member resembles what [WithMetadata] makes of the old image's
// objects. docs/formats/dense-ostree.md is the specification.
package ostreetar

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/ostree/object"
)

// HasObjects reports whether a layer with these members is worth stripping.
func HasObjects(members []codec.Member) bool {
	return slices.ContainsFunc(members, func(m codec.Member) bool { return isObject(m.Names[0]) })
}

// sortedMode is the mode of the first header if the groups were in the order of
// their checksums, and are now in that of their paths.
const sortedMode = 1

// Strip writes the stripped form of a layer, and returns its members. The caller
// must prove that [Restore] gives the layer back: an odd one may not.
func Strip(out io.Writer, layer *io.SectionReader, members []codec.Member) ([]codec.Member, error) {
	s := &stream{SectionReader: layer}
	o, err := s.outline(0, false)
	if err != nil {
		return nil, err
	}
	objects, paths, gathered, err := s.gather()
	if err != nil {
		return nil, err
	}
	sorted := slices.IsSortedFunc(o.groups, byChecksum)
	if sorted {
		if err := s.sortByPath(o.groups); err != nil {
			return nil, err
		}
	}
	buffered := bufio.NewWriterSize(out, 256<<10)
	w := &writer{from: s, out: buffered}
	metadata := slices.Concat(objects, paths)
	_, _ = w.Write(firstHeader(len(objects), len(metadata), sorted)) // Flush reports a failure
	_, _ = w.Write(append(metadata, make([]byte, -len(metadata)&(block-1))...))

	var moved []codec.Member
	if len(metadata) > 0 {
		moved = append(moved, codec.Member{Names: []string{metadataName}, Offset: block, Size: int64(len(metadata))})
	}
	w.moved = func(from, to int64) {
		i, found := slices.BinarySearchFunc(members, from, func(m codec.Member, offset int64) int { return cmp.Compare(m.Offset, offset) })
		if found {
			moved = append(moved, codec.Member{Names: realNames(members[i].Names), Offset: to, Size: members[i].Size})
		}
	}
	if len(paths) > 0 {
		w.directory = func() (string, error) { return "", nil }
	}
	w.metadata = func(e *entry, name label) (bool, error) {
		if !gathered[e.body] {
			return false, nil
		}
		sizeField.setNumber(e.header(), 0)
		e.relabel(name, blank)
		_, err := w.Write(e.head)
		return true, err
	}
	if err := w.all(o, func(g group) (label, label) { return labelOf(g.sum), blank }); err != nil {
		return nil, err
	}
	return moved, buffered.Flush()
}

func byChecksum(a, b group) int { return a.sum.Compare(b.sum) }

func isObject(name string) bool { return strings.HasPrefix(name, objectDir) }

// realNames leaves out a file's name as an object, if it has others.
func realNames(names []string) []string {
	if others := slices.DeleteFunc(slices.Clone(names), isObject); len(others) > 0 {
		return others
	}
	return names
}

// gather returns the metadata objects that are named by their checksums, each
// after its length, and the offsets of their bodies. If there are any, it also
// returns the paths of the directories, which repeat what the dirtrees say.
func (s *stream) gather() (metadata, paths []byte, bodies map[int64]bool, err error) {
	bodies = map[int64]bool{}
	_, err = s.each(0, s.Size(), func(e *entry) error {
		if _, path, _, ok := e.directory(); ok {
			paths = appendPath(paths, path)
		}
		name, kind := objectAt(e.name)
		if !isMetadata(kind) || e.size > maxMetadata-int64(len(metadata)) {
			return nil
		}
		var body bytes.Buffer
		if err := s.copy(&body, e.body, e.size); err != nil {
			return err
		}
		if labelOf(object.Sum(body.Bytes())) == name {
			metadata, bodies[e.body] = appendObject(metadata, body.Bytes()), true
		}
		return nil
	})
	if len(bodies) == 0 {
		paths = nil
	}
	return metadata, paths, bodies, err
}

// sortByPath orders groups by the name that follows each one's object.
func (s *stream) sortByPath(groups []group) error {
	paths := map[int64]string{}
	for _, g := range groups {
		entries, err := s.members(g.start)
		if err != nil {
			return err
		}
		if entries[2] != nil {
			paths[g.start] = entries[2].name
		}
	}
	slices.SortStableFunc(groups, func(a, b group) int { return strings.Compare(paths[a.start], paths[b.start]) })
	return nil
}

// firstHeader is that of the metadata. Its time is the offset of the paths there.
func firstHeader(paths, size int, sorted bool) []byte {
	header := make([]byte, block)
	copy(header, metadataName)
	copy(modeField.of(header), "0000000")
	copy(sizeField.of(header), fmt.Sprintf("%011o", size))
	copy(timeField.of(header), fmt.Sprintf("%011o", paths))
	copy(sumField.of(header), "000000\x00 ")
	if sorted {
		modeField.setNumber(header, sortedMode)
	}
	seal(header)
	return header
}

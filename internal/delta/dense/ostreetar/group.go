package ostreetar

import (
	"bytes"
	"path"
	"strings"
	"syscall"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/object"
)

// objectDir is where an image keeps its ostree objects, as XX/REST.TYPE.
const objectDir = "sysroot/ostree/repo/objects/"

// A label is the 64 characters that name an object: its checksum, or blank.
type label string

// blank stands for a checksum that can be derived.
var blank = label(strings.Repeat("x", 64))

func labelOf(sum object.Checksum) label { return label(sum.String()) }

// objectAt returns the label and the type of the object at a path, or "".
func objectAt(name string) (label, string) {
	rest, ok := strings.CutPrefix(strings.TrimPrefix(name, "./"), objectDir)
	if !ok || len(rest) < 66 || rest[2] != '/' || rest[65] != '.' {
		return "", ""
	}
	return label(rest[:2] + rest[3:65]), rest[66:]
}

// relabel replaces a label in an entry's headers, if it is there. Its two parts
// go separately, because a header may split a path between them.
func (e *entry) relabel(from, to label) {
	if bytes.Contains(e.head, []byte(from[2:])) {
		e.replace(string(from[2:]), string(to[2:]))
		e.replace("objects/"+string(from[:2]), "objects/"+string(to[:2]))
		e.seal()
	}
}

// A group is a file object's entries: its xattrs, the object, and whatever
// follows up to the next group, which is usually the links at its real paths.
type group struct {
	start, end int64
	sum        object.Checksum
}

// An outline is how a tar divides into groups.
type outline struct {
	start  int64 // of the entries before the first group
	groups []group
	end    int64 // of all entries
}

// prefixEnd is the end of the entries before the first group.
func (o outline) prefixEnd() int64 {
	end := o.end
	for _, g := range o.groups {
		end = min(end, g.start)
	}
	return end
}

// outline finds the groups from an offset on. In a stripped tar they are those
// labelled blank, and otherwise those labelled with the checksum that they have.
func (s *stream) outline(start int64, stripped bool) (o outline, err error) {
	var starts []int64
	// Older exporters store each set of xattrs once, and link to it.
	shared := map[string]int64{}
	o.start = start
	o.end, err = s.each(start, s.Size(), func(e *entry) error {
		switch name, kind := objectAt(e.name); {
		case kind == "file-xattrs-link" && (name == blank) == stripped:
			starts = append(starts, e.start())
		case kind == "file-xattrs":
			shared[path.Base(e.name)] = e.start()
		}
		return nil
	})
	if err != nil {
		return o, err
	}
	for _, at := range starts {
		name, sum, err := s.derive(at, shared)
		switch {
		case err != nil:
			return o, err
		case stripped && sum.IsZero():
			return o, malformed("the name of an object cannot be derived")
		case stripped || name == labelOf(sum):
			if last := len(o.groups) - 1; last >= 0 {
				o.groups[last].end = at
			}
			o.groups = append(o.groups, group{at, o.end, sum})
		}
	}
	return o, nil
}

// members returns the first three entries of a group, as far as there are any.
func (s *stream) members(at int64) (entries [3]*entry, err error) {
	for i := range entries {
		if entries[i], err = s.entry(at); entries[i] == nil {
			break
		}
		at = entries[i].end()
	}
	return entries, err
}

// linksTo reports whether e is a hardlink to the file object with that label.
func (e *entry) linksTo(name label) bool {
	if e == nil {
		return false
	}
	target, kind := objectAt(e.link)
	return e.kind() == '1' && target == name && kind == "file"
}

// derive returns the label of the group at an offset and its checksum, which is
// zero if the entries there are no file object.
func (s *stream) derive(at int64, shared map[string]int64) (label, object.Checksum, error) {
	var none object.Checksum
	entries, err := s.members(at)
	xattrs, file, link := entries[0], entries[1], entries[2]
	if err != nil || file == nil {
		return "", none, err
	}
	name, _ := objectAt(xattrs.name)
	if other, kind := objectAt(file.name); other != name || kind != "file" {
		return name, none, nil
	}
	if place, ok := shared[path.Base(xattrs.link)]; ok && xattrs.kind() == '1' {
		if xattrs, err = s.entry(place); err != nil {
			return name, none, err
		}
	}
	if xattrs.size > maxHead {
		return name, none, nil
	}
	var raw bytes.Buffer
	if err := s.copy(&raw, xattrs.body, xattrs.size); err != nil {
		return name, none, err
	}
	header, ok := contentHeader(file, raw.Bytes())
	if !ok {
		return name, none, nil
	}
	if name == blank && link.linksTo(name) {
		file = link // which has been given the body
	}
	hasher := header.NewHasher()
	err = s.copy(hasher, file.body, file.size)
	return name, hasher.Checksum(), err
}

// contentHeader returns what ostree hashes before a file object's bytes.
func contentHeader(file *entry, rawXattrs []byte) (h object.Header, ok bool) {
	header := file.header()
	h.UID, h.GID = uint32(uidField.number(header)), uint32(gidField.number(header))
	h.Mode = uint32(modeField.number(header)) & 0o7777
	if file.kind() == '2' {
		h.Mode, h.Target = h.Mode|syscall.S_IFLNK, file.link
	} else {
		h.Mode |= syscall.S_IFREG
	}
	xattrs, err := gvariant.Decode(object.XattrsType, rawXattrs)
	if err == nil {
		h.Attrs, err = object.AttrsOf(h.Owner(), xattrs)
	}
	return h, err == nil && h.Check() == nil
}

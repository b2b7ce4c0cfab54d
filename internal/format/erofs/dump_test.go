package erofs

import (
	"bytes"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/testkit"
)

// This file converts between trees and the text of composefs-dump(5), in which
// the vectors come and mkcomposefs takes its input.

type bytesFile struct{ *bytes.Reader }

func (bytesFile) Close() error { return nil }

func opener(data []byte) func() (File, error) {
	return func() (File, error) { return bytesFile{bytes.NewReader(data)}, nil }
}

func contentOf(t testkit.Fataler, n *Inode) []byte {
	data := make([]byte, n.Size)
	if n.Size > 0 {
		f, err := n.Open()
		testkit.Check(t, err)
		testkit.Check(t, ReadFull(f, data, 0))
	}
	return data
}

var dumpEscape = regexp.MustCompile(`\\(x..|.)`)

func unescape(field string) string {
	if field == "-" {
		return ""
	}
	return dumpEscape.ReplaceAllStringFunc(field, func(escape string) string {
		s, _ := strconv.Unquote(`"` + escape + `"`)
		return s
	})
}

func escape(s string) string {
	var b strings.Builder
	for _, c := range []byte(s) {
		if c <= ' ' || c > '~' || strings.IndexByte(`\=-`, c) >= 0 {
			fmt.Fprintf(&b, `\x%02x`, c)
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}

func optional(s string) string {
	if s == "" {
		return "-"
	}
	return escape(s)
}

func parseDump(t *testing.T, text string) *Inode {
	byPath := map[string]*Inode{}
	for line := range strings.Lines(text) {
		f := strings.Split(strings.TrimSuffix(line, "\n"), " ")
		for len(f) < 11 { // mkcomposefs takes a line that stops early
			f = append(f, "-")
		}
		name := unescape(f[0])
		n := byPath[unescape(f[8])]
		if f[2][0] != '@' {
			n = parseInode(t, f)
		}
		byPath[name] = n
		if name != "/" {
			byPath[path.Dir(name)].Children[path.Base(name)] = n
		}
	}
	return byPath["/"]
}

func parseInode(t *testing.T, f []string) *Inode {
	n := &Inode{Children: map[string]*Inode{}}
	var links, device uint64
	var sec, nsec int64
	_, err := fmt.Sscanf(strings.Join(f[1:8], " "), "%d %o %d %d %d %d %d.%d", &n.Size, &n.Mode, &links, &n.UID, &n.GID, &device, &sec, &nsec)
	testkit.Check(t, err)
	n.Major, n.Minor, n.Mtime = unix.Major(device), unix.Minor(device), time.Unix(sec, nsec)
	switch payload, content := unescape(f[8]), unescape(f[9]); {
	case n.fileType() == typeSymlink:
		n.Target = payload
	case content != "":
		n.Open = opener([]byte(content))
	default:
		n.Backing = &Backing{Path: payload}
		if f[10] != "-" {
			n.Backing.Digest, err = fsverity.Parse(f[10])
			testkit.Check(t, err)
		}
	}
	for _, pair := range f[11:] {
		name, value, _ := strings.Cut(pair, "=")
		n.Xattrs = append(n.Xattrs, Xattr{unescape(name), unescape(value)})
	}
	return n
}

// visit calls fn for every name, depth first and in byte order.
func visit(name string, n *Inode, fn func(string, *Inode)) {
	fn(name, n)
	for _, child := range slices.Sorted(maps.Keys(n.Children)) {
		visit(path.Join(name, child), n.Children[child], fn)
	}
}

func countLinks(root *Inode) map[*Inode]int {
	links := map[*Inode]int{}
	visit("/", root, func(_ string, n *Inode) { links[n]++ })
	return links
}

func formatDump(t testkit.Fataler, root *Inode) string {
	var b strings.Builder
	links, first := countLinks(root), map[*Inode]string{}
	visit("/", root, func(name string, n *Inode) {
		mark, payload, content, digest := "", n.Target, "", ""
		switch {
		case first[n] != "":
			mark, payload = "@", first[n]
		case n.Backing != nil:
			payload, digest = n.Backing.Path, n.Backing.Digest.String()
		default:
			content = string(contentOf(t, n))
		}
		if mark == "" {
			first[n] = name
		}
		fmt.Fprintf(&b, "%s %d %s%o %d %d %d %d %d.%d %s %s %s", escape(name), n.Size, mark, n.Mode, links[n], n.UID, n.GID,
			unix.Mkdev(n.Major, n.Minor), n.Mtime.Unix(), n.Mtime.Nanosecond(), optional(payload), optional(content), optional(digest))
		for _, x := range n.Xattrs {
			fmt.Fprintf(&b, " %s=%s", escape(x.Name), escape(x.Value))
		}
		b.WriteByte('\n')
	})
	return b.String()
}

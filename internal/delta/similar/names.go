package similar

import (
	"path"
	"strings"
)

// A kinship is a way in which two paths can be alike, the closest first.
type kinship int

const (
	samePath kinship = iota
	samePathButVersion
	sameBase
	sameBaseButVersion
	sameStem
	kinships
)

// nameKeys returns, for each kinship, the text that related paths share.
func nameKeys(name string) [kinships]string {
	plain := unversioned(name)
	base := path.Base(plain)
	stem := base // never empty
	if dot := strings.IndexByte(base[1:], '.'); dot >= 0 {
		stem = base[:dot+1]
	}
	return [kinships]string{name, plain, path.Base(name), base, stem}
}

// unversioned replaces each version number or hash in a path by "#", so that
// lib/modules/6.1.0-9/x and lib/modules/6.12.3+4/x come out the same.
func unversioned(name string) string {
	out := make([]byte, 0, len(name))
	for i := 0; i < len(name); {
		n := versionLen(name[i:])
		if n == 0 {
			out = append(out, name[i])
			i++
			continue
		}
		if last := len(out) - 1; last > 0 && out[last-1] == '#' && strings.IndexByte(".-_+~", out[last]) >= 0 {
			out = out[:last]
		} else {
			out = append(out, '#')
		}
		i += n
	}
	return string(out)
}

// versionLen returns the length of the number or hash that s starts with.
func versionLen(s string) int {
	const shortestHash = 8
	if n := len(s) - len(strings.TrimLeft(s, "0123456789abcdef")); n >= shortestHash {
		return n
	}
	return len(s) - len(strings.TrimLeft(s, "0123456789"))
}

// likeness counts the bytes that two paths share at their starts and ends.
func likeness(a, b string) int {
	limit, head, tail := min(len(a), len(b)), 0, 0
	for head < limit && a[head] == b[head] {
		head++
	}
	for head+tail < limit && a[len(a)-1-tail] == b[len(b)-1-tail] {
		tail++
	}
	return head + tail
}

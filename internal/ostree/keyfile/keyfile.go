// Package keyfile reads and edits GLib key files, the format of an ostree
// repository's config. An edit leaves the other lines, comments included, as
// they were. Callers read at most MaxSize bytes.
package keyfile

import (
	"fmt"
	"slices"
	"strings"
)

// MaxSize bounds a key file.
const MaxSize = 4 << 20

// File is a key file. The zero value is an empty one.
type File struct{ lines []line }

type line struct {
	text       string
	group      string
	key, value string // empty for headings, comments and blank lines
}

// Parse reads a key file, which may have a BOM, CRLF or no final newline.
func Parse(data []byte) (*File, error) {
	var f File
	group := ""
	for text := range strings.Lines(strings.TrimPrefix(string(data), "\ufeff")) {
		l := line{text: strings.TrimRight(text, "\r\n")}
		bare := strings.TrimSpace(text)
		key, value, assigns := strings.Cut(bare, "=")
		switch {
		case bare == "" || bare[0] == '#':
		case len(bare) > 2 && bare[0] == '[' && bare[len(bare)-1] == ']':
			group = bare[1 : len(bare)-1]
		case assigns && key != "" && group != "":
			l.key, l.value = strings.TrimSpace(key), unescaper.Replace(strings.TrimSpace(value))
		default:
			return nil, fmt.Errorf("line %d: %.60q is not a [group], a key=value in a group, or a comment", len(f.lines)+1, bare)
		}
		l.group = group
		f.lines = append(f.lines, l)
	}
	return &f, nil
}

var (
	unescaper = strings.NewReplacer(`\\`, `\`, `\s`, " ", `\n`, "\n", `\r`, "\r", `\t`, "\t")
	escaper   = strings.NewReplacer(`\`, `\\`, " ", `\s`, "\n", `\n`, "\r", `\r`, "\t", `\t`)
)

// Bytes returns the file's text.
func (f *File) Bytes() []byte {
	var b []byte
	for _, l := range f.lines {
		b = append(append(b, l.text...), '\n')
	}
	return b
}

// Groups lists the groups in order.
func (f *File) Groups() []string {
	var groups []string
	seen := map[string]bool{"": true}
	for _, l := range f.lines {
		if !seen[l.group] {
			seen[l.group], groups = true, append(groups, l.group)
		}
	}
	return groups
}

// Get returns the last value of a key, or "".
func (f *File) Get(group, key string) string {
	for _, l := range slices.Backward(f.lines) {
		if l.group == group && l.key == key {
			return l.value
		}
	}
	return ""
}

// Bool returns a boolean, or fallback if the key is not set.
func (f *File) Bool(group, key string, fallback bool) (bool, error) {
	switch value := f.Get(group, key); value {
	case "":
		return fallback, nil
	case "true", "1":
		return true, nil
	case "false", "0":
		return false, nil
	default:
		return fallback, fmt.Errorf("[%s] %s is %q; write true or false", group, key, value)
	}
}

// List returns the items of a value that are separated by semicolons.
func (f *File) List(group, key string) []string {
	return strings.FieldsFunc(f.Get(group, key), func(r rune) bool { return r == ';' })
}

// CheckKey refuses a key that would not be read back as one.
func CheckKey(key string) error {
	if key == "" || key[0] == '#' || strings.ContainsAny(key, "=[] \t\r\n") {
		return fmt.Errorf("invalid key %q", key)
	}
	return nil
}

// Set gives a key its value, and adds the group if need be.
func (f *File) Set(group, key, value string) {
	f.lines = slices.DeleteFunc(f.lines, func(l line) bool { return l.group == group && l.key == key })
	if !slices.Contains(f.Groups(), group) {
		if n := len(f.lines); n > 0 && f.lines[n-1].text != "" {
			f.lines = append(f.lines, line{group: f.lines[n-1].group})
		}
		f.lines = append(f.lines, line{text: "[" + group + "]", group: group})
	}
	last := len(f.lines) - 1
	for f.lines[last].group != group || f.lines[last].text == "" {
		last--
	}
	f.lines = slices.Insert(f.lines, last+1, line{key + "=" + escaper.Replace(value), group, key, value})
}

// RemoveGroup removes a group with all its lines.
func (f *File) RemoveGroup(group string) {
	f.lines = slices.DeleteFunc(f.lines, func(l line) bool { return l.group == group })
}

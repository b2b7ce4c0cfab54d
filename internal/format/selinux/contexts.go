// Package selinux owns reading an SELinux policy's file_contexts, as
// selabel_file(5) describes them, and looking up the label of a path.
package selinux

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Xattr is the extended attribute that holds a file's label.
const Xattr = "security.selinux"

// Dialect says whose reading of a policy to follow. A label is part of a
// composefs digest and of an ostree checksum, so each must be matched exactly.
type Dialect int

const (
	// ComposefsRS lets the last matching line win, and replaces an alias at every
	// directory on the way down to a file.
	ComposefsRS Dialect = iota
	// Libselinux is what ostree and restorecon use. It prefers a plain path to any
	// pattern, and applies at most one alias of each file of aliases.
	Libselinux
)

// ErrMalformed marks a policy that cannot be understood.
var ErrMalformed = errors.New("malformed SELinux policy")

const (
	mainFile = "file_contexts"
	noLabel  = "<<none>>"
)

// fileTypes gives the bits of st_mode for the middle field of a rule.
var fileTypes = map[string]uint32{
	"--": unix.S_IFREG, "-d": unix.S_IFDIR, "-l": unix.S_IFLNK, "-b": unix.S_IFBLK, "-c": unix.S_IFCHR, "-p": unix.S_IFIFO, "-s": unix.S_IFSOCK,
}

type rule struct {
	*pattern
	fileType uint32 // 0 for any
	label    string
	rank     int // of the rules that match, the highest wins
}

// Contexts is a policy's rules for files. It is safe for concurrent use.
type Contexts struct {
	// byDir has the rules, the highest rank first, under the directory that all
	// their matches are in. A policy has thousands, and this leaves few to try.
	byDir   map[string][]rule
	resolve func(path string) string
}

// Load reads file_contexts and the optional files beside it. read returns a file
// by its name, or an error that wraps fs.ErrNotExist.
func Load(read func(name string) ([]byte, error), dialect Dialect) (*Contexts, error) {
	suffixes := []string{"", ".local", ".homedirs"}
	if dialect == Libselinux {
		suffixes = []string{"", ".homedirs", ".local"}
	}
	var rules []rule
	for _, suffix := range suffixes {
		err := eachLine(read, mainFile+suffix, func(fields []string) error {
			r, err := parseRule(fields)
			rules = append(rules, r)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	resolve, err := loadAliases(read, dialect)
	if err != nil {
		return nil, err
	}
	for i := range rules {
		rules[i].rank = i + 1
		if dialect == Libselinux && rules[i].plain {
			rules[i].rank += len(rules)
		}
	}
	slices.SortFunc(rules, func(a, b rule) int { return b.rank - a.rank })
	c := &Contexts{byDir: map[string][]rule{}, resolve: resolve}
	for _, r := range rules {
		dir := r.prefix[:strings.LastIndexByte(r.prefix, '/')+1]
		c.byDir[dir] = append(c.byDir[dir], r)
	}
	return c, nil
}

// eachLine calls parse with the fields of each line that is no comment.
func eachLine(read func(string) ([]byte, error), name string, parse func(fields []string) error) error {
	text, err := read(name)
	if errors.Is(err, fs.ErrNotExist) && name != mainFile {
		return nil
	} else if err != nil {
		return err
	}
	for i, line := range strings.Split(string(text), "\n") {
		fields := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(" \t\r\v\f", r) })
		if len(fields) == 0 || fields[0][0] == '#' {
			continue
		}
		if err := parse(fields); err != nil {
			return fmt.Errorf("%w: %s, line %d: %w", ErrMalformed, name, i+1, err)
		}
	}
	return nil
}

// maxLabel is the longest value that every filesystem can keep in an xattr.
const maxLabel = 4000

func parseRule(fields []string) (r rule, err error) {
	if len(fields) < 2 || len(fields) > 3 {
		return r, errors.New("a rule is a pattern, an optional file type and a label")
	}
	if len(fields) == 3 {
		r.fileType = fileTypes[fields[1]]
		if r.fileType == 0 {
			return r, fmt.Errorf("%.40q is not a file type", fields[1])
		}
	}
	switch label := fields[len(fields)-1]; {
	case label == noLabel:
	case strings.Count(label, ":") < 2 || len(label) > maxLabel || strings.ContainsRune(label, 0):
		return r, fmt.Errorf("%.80q is not a label", label)
	default:
		r.label = label
	}
	r.pattern, err = parsePattern(fields[0])
	return r, err
}

// Lookup returns the label for a file with a given st_mode at a clean, absolute
// path, or "" if it is to have none.
func (c *Contexts) Lookup(path string, mode uint32) (string, error) {
	path = widen(c.resolve(path))
	var best rule
	for end := len(path); end >= 0; {
		end = strings.LastIndexByte(path[:end], '/')
		for _, r := range c.byDir[path[:end+1]] {
			if r.rank < best.rank {
				break
			}
			if r.fileType != 0 && r.fileType != mode&unix.S_IFMT {
				continue
			}
			if matches, err := r.match(path); err != nil {
				return "", err
			} else if matches {
				best = r
			}
		}
	}
	return best.label, nil
}

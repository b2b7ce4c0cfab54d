// Package gvariant reads and writes GLib's GVariant serialisation, in
// little-endian normal form, and its text notation.
//
// A Value is a type and its serialised bytes. Decode checks those bytes once,
// completely, so the accessors cannot fail and never copy. GLib reads malformed
// data as default values; this package refuses it, because a value that has two
// encodings would have two checksums.
//
// Limits: containers nest at most MaxDepth deep, and a type string is at most
// MaxTypeLen bytes. Decoding allocates nothing in proportion to a length that
// the input declares.
package gvariant

import (
	"errors"
	"fmt"
	"strings"
)

const (
	// MaxDepth is GLib's own limit on nesting.
	MaxDepth = 128
	// MaxTypeLen bounds a type string.
	MaxTypeLen = 1024
)

// Type is a definite GVariant type.
type Type struct {
	sig     string
	members []*Type // the element of an array or maybe; the members of a tuple or entry
	align   int
	size    int // 0 unless every value has the same size
}

const basicKinds = "ybnqiuxthdsog"

var leaves = func() map[byte]*Type {
	m := map[byte]*Type{'v': {sig: "v", align: 8}}
	for i, size := range []int{1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 0, 0, 0} {
		m[basicKinds[i]] = &Type{sig: basicKinds[i : i+1], align: max(size, 1), size: size}
	}
	return m
}()

var errTooDeep = fmt.Errorf("nested more than %d deep", MaxDepth)

// ParseType reads a type string such as "a{sv}".
func ParseType(sig string) (*Type, error) {
	if len(sig) > MaxTypeLen {
		return nil, fmt.Errorf("type string of %d bytes is longer than %d", len(sig), MaxTypeLen)
	}
	t, err := scanType(sig, 0)
	if err == nil && len(t.sig) != len(sig) {
		err = errors.New("more than one type")
	}
	if err != nil {
		return nil, fmt.Errorf("invalid type %q: %w", sig, err)
	}
	return t, nil
}

// MustType is ParseType for type strings written in the program.
func MustType(sig string) *Type {
	t, err := ParseType(sig)
	if err != nil {
		panic(err)
	}
	return t
}

// scanType reads the one type that s starts with.
func scanType(s string, depth int) (*Type, error) {
	if depth > MaxDepth {
		return nil, errTooDeep
	}
	if s == "" {
		return nil, errors.New("ends early")
	}
	switch s[0] {
	case 'a', 'm':
		elem, err := scanType(s[1:], depth+1)
		if err != nil {
			return nil, err
		}
		return wrapperType(s[0], elem), nil
	case '(', '{':
		return scanRecord(s, depth)
	}
	if t := leaves[s[0]]; t != nil {
		return t, nil
	}
	return nil, fmt.Errorf("unexpected %q", s[0])
}

func scanRecord(s string, depth int) (*Type, error) {
	var members []*Type
	for rest := s[1:]; !strings.HasPrefix(rest, closer(s[0])); {
		m, err := scanType(rest, depth+1)
		if err != nil {
			return nil, err
		}
		members = append(members, m)
		rest = rest[len(m.sig):]
	}
	if s[0] == '{' && (len(members) != 2 || !members[0].basic()) {
		return nil, errors.New("a dictionary entry is a basic key and a value")
	}
	return recordType(s[0], members), nil
}

func closer(open byte) string {
	if open == '{' {
		return "}"
	}
	return ")"
}

func wrapperType(kind byte, elem *Type) *Type {
	return &Type{sig: string(kind) + elem.sig, members: []*Type{elem}, align: elem.align}
}

func recordType(kind byte, members []*Type) *Type {
	t := &Type{members: members, align: 1}
	sig, fixed, size := []byte{kind}, true, 0
	for _, m := range members {
		sig = append(sig, m.sig...)
		t.align = max(t.align, m.align)
		size = alignUp(size, m.align) + m.size
		fixed = fixed && m.size > 0
	}
	t.sig = string(sig) + closer(kind)
	if fixed {
		t.size = max(alignUp(size, t.align), 1) // the empty tuple takes one byte
	}
	return t
}

// String returns the type string.
func (t *Type) String() string { return t.sig }

// Elem returns the element type of an array or maybe type.
func (t *Type) Elem() *Type { return t.members[0] }

func (t *Type) kind() byte  { return t.sig[0] }
func (t *Type) basic() bool { return strings.IndexByte(basicKinds, t.kind()) >= 0 }

func alignUp(n, align int) int { return (n + align - 1) &^ (align - 1) }

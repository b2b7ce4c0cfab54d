package ostreetar

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
)

const (
	block = 512
	// maxHead bounds the headers of one entry.
	maxHead = 64 << 10
)

// ErrMalformed means that a stream is not in the form that was expected.
var ErrMalformed = errors.New("malformed ostree layer")

func malformed(what string) error { return fmt.Errorf("%w: %s", ErrMalformed, what) }

// A field is a part of a tar header.
type field struct{ start, end int }

var (
	nameField, modeField, uidField, gidField = field{0, 100}, field{100, 108}, field{108, 116}, field{116, 124}
	sizeField, sumField, linkField           = field{124, 136}, field{148, 156}, field{157, 257}
	timeField                                = field{136, 148}
	magicField, prefixField                  = field{257, 263}, field{345, 500}
)

const typeAt = 156

func (f field) of(header []byte) []byte { return header[f.start:f.end] }

// digits returns the first run of octal digits in the field.
func (f field) digits(header []byte) []byte {
	text := bytes.TrimLeft(f.of(header), " ")
	return text[:len(text)-len(bytes.TrimLeft(text, "01234567"))]
}

func (f field) number(header []byte) (n int64) {
	for _, digit := range f.digits(header) {
		n = n<<3 | int64(digit-'0')
	}
	return n
}

func (f field) text(header []byte) string { return cString(f.of(header)) }

func cString(b []byte) string {
	text, _, _ := bytes.Cut(b, []byte{0})
	return string(text)
}

// setNumber overwrites the field's digits with the lowest ones of n.
func (f field) setNumber(header []byte, n int64) {
	digits := f.digits(header)
	for i := len(digits) - 1; i >= 0; i, n = i-1, n>>3 {
		digits[i] = '0' + byte(n&7)
	}
}

// seal brings a header's own checksum up to date, in the style that it has.
func seal(header []byte) {
	sum := int64(' ' * (sumField.end - sumField.start))
	for i, b := range header[:block] {
		if i < sumField.start || i >= sumField.end {
			sum += int64(b)
		}
	}
	sumField.setNumber(header, sum)
}

func padded(size int64) int64 { return (size + block - 1) / block * block }

// An entry is a member of a tar. Unlike archive/tar it keeps the bytes of its
// headers, and it gives any type a body.
type entry struct {
	// head is its long names and PAX records, and then its header.
	head       []byte
	name, link string
	body, size int64 // the body's offset and size
}

func (e *entry) header() []byte { return e.head[len(e.head)-block:] }
func (e *entry) kind() byte     { return e.header()[typeAt] }
func (e *entry) start() int64   { return e.body - int64(len(e.head)) }
func (e *entry) end() int64     { return e.body + padded(e.size) }

// directory splits the name of a directory that has a single header into its
// path and the optional "./" and "/" around that.
func (e *entry) directory() (before, path, after string, ok bool) {
	if len(e.head) != block || e.kind() != '5' {
		return "", "", "", false
	}
	name := nameField.text(e.head)
	rest := strings.TrimPrefix(name, "./")
	path = strings.TrimSuffix(rest, "/")
	return name[:len(name)-len(rest)], path, rest[len(path):], true
}

// replace swaps each occurrence of a text in the head for one as long.
func (e *entry) replace(from, to string) {
	e.head = bytes.ReplaceAll(e.head, []byte(from), []byte(to))
}

// seal brings the checksums of all its headers up to date.
func (e *entry) seal() {
	for at := int64(0); at < int64(len(e.head)); at += block + padded(sizeField.number(e.head[at:])) {
		seal(e.head[at:])
	}
}

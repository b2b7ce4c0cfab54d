// Package bls owns boot entries in the form of the Boot Loader Specification
// (type 1), their order in a boot menu, and the kernel command lines in them.
package bls

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
)

// MaxSize bounds an entry. Real ones have a few hundred bytes.
const MaxSize = 64 << 10

// Entry is one file of loader/entries.
type Entry struct {
	Title     string
	Version   string
	MachineID string
	SortKey   string
	Linux     string // the kernel, as a path from the root of the boot partition
	EFI       string // an EFI program, in place of Linux
	UKI       string // a unified kernel image, in place of Linux
	Initrd    []string
	Options   Cmdline // all options lines, joined
	Other     []Field // keys that have no field above, in order
	// Comments are the lines that start with "#", without it. Boot loaders pass over them.
	Comments []string
}

// Field is one line of an entry.
type Field struct{ Key, Value string }

// single names a key that an entry holds once.
type single struct {
	key   string
	value *string
}

func (e *Entry) singles() []single {
	return []single{
		{"title", &e.Title}, {"version", &e.Version}, {"machine-id", &e.MachineID}, {"sort-key", &e.SortKey},
		{"linux", &e.Linux}, {"efi", &e.EFI}, {"uki", &e.UKI},
	}
}

// Parse reads an entry. It refuses one that no boot loader could start, since
// that may be the stump of an entry that mattered.
func Parse(r io.Reader) (*Entry, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxSize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > MaxSize {
		return nil, errTooLarge
	}
	e := &Entry{}
	for i, line := range strings.Split(strings.TrimPrefix(string(data), "\ufeff"), "\n") {
		line = strings.Trim(line, blanks+"\r")
		if line == "" || line[0] == '#' {
			// Nothing depends on a comment that could not be written again.
			if comment := strings.Trim(strings.TrimPrefix(line, "#"), blanks); comment != "" && !hasControl(comment) {
				e.Comments = append(e.Comments, comment)
			}
			continue
		}
		f := Field{Key: line}
		if end := strings.IndexAny(line, blanks); end >= 0 {
			f = Field{line[:end], strings.TrimLeft(line[end:], blanks)}
		}
		if err := f.check(); err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		e.set(f)
	}
	if err := e.check(); err != nil {
		return nil, err
	}
	return e, nil
}

const blanks = " \t"

var errTooLarge = fmt.Errorf("the entry exceeds the limit of %d bytes", MaxSize)

func (e *Entry) set(f Field) {
	for _, s := range e.singles() {
		if s.key == f.Key {
			*s.value = f.Value
			return
		}
	}
	switch {
	case f.Value == "": // says nothing, as in GRUB's "options" with no arguments
	case f.Key == "initrd":
		e.Initrd = append(e.Initrd, f.Value)
	case f.Key == "options" && e.Options == "":
		e.Options = Cmdline(f.Value)
	case f.Key == "options":
		e.Options += Cmdline(" " + f.Value)
	default:
		e.Other = append(e.Other, f)
	}
}

func (e *Entry) check() error {
	if e.Linux == "" && e.EFI == "" && e.UKI == "" {
		return errors.New("the entry has no linux, efi or uki line")
	}
	_, err := e.Options.Args()
	return err
}

func (f Field) check() error {
	notKey := func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_.", r)
	}
	if f.Key == "" || strings.ContainsFunc(f.Key, notKey) {
		return fmt.Errorf("%.40q is not a key", f.Key)
	}
	if hasControl(f.Value) {
		return fmt.Errorf("the value of %s holds a control character: %.80q", f.Key, f.Value)
	}
	return nil
}

func hasControl(s string) bool {
	return strings.ContainsFunc(s, func(r rune) bool { return r != '\t' && unicode.IsControl(r) })
}

// Marshal returns the text of the entry. It refuses a value that would not stay
// on its line; pass text from an image through Text first.
func (e *Entry) Marshal() ([]byte, error) {
	if err := e.check(); err != nil {
		return nil, err
	}
	var fields []Field
	for _, s := range e.singles() {
		fields = append(fields, Field{s.key, *s.value})
	}
	for _, initrd := range e.Initrd {
		fields = append(fields, Field{"initrd", initrd})
	}
	fields = append(fields, Field{"options", string(e.Options)})
	var out bytes.Buffer
	for _, f := range append(fields, e.Other...) {
		if err := f.check(); err != nil {
			return nil, err
		}
		if value := strings.Trim(f.Value, blanks); value != "" {
			fmt.Fprintf(&out, "%s %s\n", f.Key, value)
		}
	}
	for _, comment := range e.Comments {
		if hasControl(comment) {
			return nil, fmt.Errorf("a comment holds a control character: %.80q", comment)
		}
		fmt.Fprintf(&out, "# %s\n", comment)
	}
	if out.Len() > MaxSize {
		return nil, errTooLarge
	}
	return out.Bytes(), nil
}

// maxText is more than a boot menu shows of a line.
const maxText = 200

// Text makes any string fit to be a title or version: one short line, without
// what GRUB would expand as a variable or take for quoting.
func Text(s string) string {
	plain := []rune(strings.Join(strings.FieldsFunc(strings.ToValidUTF8(s, " "), func(r rune) bool {
		return r == ' ' || !unicode.IsPrint(r) || strings.ContainsRune("$\"'`\\", r)
	}), " "))
	return strings.TrimSpace(string(plain[:min(len(plain), maxText)]))
}

package gvariant

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// Decode checks that data is a value of type t in normal form. The Value
// aliases data.
func Decode(t *Type, data []byte) (Value, error) {
	if err := check(t, data, 0); err != nil {
		return Value{}, fmt.Errorf("malformed GVariant: %w", err)
	}
	return Value{t, data}, nil
}

// ValidString reports whether s can be stored as a string: UTF-8 with no NUL.
func ValidString(s string) bool {
	return utf8.ValidString(s) && strings.IndexByte(s, 0) < 0
}

func check(t *Type, data []byte, depth int) error {
	if depth > MaxDepth {
		return errTooDeep
	}
	if t.size > 0 && len(data) != t.size {
		return fmt.Errorf("%d bytes for a value of type %s", len(data), t)
	}
	switch t.kind() {
	case 'b':
		if data[0] > 1 {
			return fmt.Errorf("boolean %d", data[0])
		}
	case 's', 'o', 'g':
		if len(data) == 0 || bytes.IndexByte(data, 0) != len(data)-1 || !utf8.Valid(data) {
			return errors.New("string is not NUL-terminated UTF-8")
		}
	case 'v':
		child, err := splitVariant(data)
		if err != nil {
			return err
		}
		return check(child.t, child.data, depth+1)
	case 'm':
		return checkMaybe(t.Elem(), data, depth+1)
	case 'a':
		return checkArray(t.Elem(), data, depth+1)
	case '(', '{':
		return checkRecord(t, data, depth+1)
	}
	return nil
}

func splitVariant(data []byte) (Value, error) {
	nul := bytes.LastIndexByte(data, 0)
	if nul < 0 || len(data)-nul > MaxTypeLen+1 {
		return Value{}, errors.New("variant has no type")
	}
	t, err := ParseType(string(data[nul+1:]))
	return Value{t, data[:nul]}, err
}

func checkMaybe(elem *Type, data []byte, depth int) error {
	if len(data) == 0 {
		return nil
	}
	if elem.size == 0 {
		if data[len(data)-1] != 0 {
			return errPadding
		}
		data = data[:len(data)-1]
	}
	return check(elem, data, depth)
}

func checkArray(elem *Type, data []byte, depth int) error {
	if len(data) == 0 || elem.kind() == 'y' {
		return nil
	}
	if elem.size > 0 {
		for ; len(data) > 0; data = data[elem.size:] {
			if err := check(elem, data[:min(elem.size, len(data))], depth); err != nil {
				return err
			}
		}
		return nil
	}
	offsets, width, err := arrayOffsets(data)
	if err != nil {
		return err
	}
	body, end := data[:len(data)-len(offsets)], 0
	for i := range len(offsets) / width {
		s := elementSpan(offsets, width, elem.align, i)
		if s.end < s.start || s.end > len(body) {
			return errFraming
		}
		if err := checkChild(elem, body, end, s, depth); err != nil {
			return err
		}
		end = s.end
	}
	return nil
}

func checkRecord(t *Type, data []byte, depth int) error {
	spans, err := t.recordSpans(len(data), data)
	if err != nil {
		return err
	}
	end := 0
	for i, s := range spans {
		if err := checkChild(t.members[i], data, end, s, depth); err != nil {
			return err
		}
		end = s.end
	}
	if t.size > 0 {
		return checkPadding(data[end:])
	}
	return nil
}

// checkChild checks the child at s, and the padding between it and prevEnd.
func checkChild(t *Type, data []byte, prevEnd int, s span, depth int) error {
	if err := checkPadding(data[prevEnd:s.start]); err != nil {
		return err
	}
	return check(t, data[s.start:s.end], depth)
}

var errPadding = errors.New("padding is not zero")

func checkPadding(b []byte) error {
	if littleEndian(b) != 0 {
		return errPadding
	}
	return nil
}

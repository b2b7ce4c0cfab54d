package gvariant

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// ParseText reads GLib's text notation, such as `{'size': <uint64 7>}`. It
// reads all that String writes. Unlike GLib, it takes an array's type from the
// annotation or the first element alone.
func ParseText(text string) (Value, error) {
	p := parser{rest: text}
	v, err := p.value(nil, 0)
	if err == nil && strings.TrimSpace(p.rest) != "" {
		err = errors.New("text follows the value")
	}
	if err == nil {
		err = check(v.t, v.data, 0)
	}
	if err != nil {
		return Value{}, fmt.Errorf("parse GVariant text at offset %d: %w", len(text)-len(p.rest), err)
	}
	return v, nil
}

type parser struct{ rest string }

// take consumes token if it comes next.
func (p *parser) take(token string) (found bool) {
	p.rest, found = strings.CutPrefix(strings.TrimSpace(p.rest), token)
	return found
}

func (p *parser) expect(token string) error {
	if !p.take(token) {
		return fmt.Errorf("expected %q", token)
	}
	return nil
}

// value reads one value, of type want unless that is nil.
func (p *parser) value(want *Type, depth int) (Value, error) {
	if depth > MaxDepth {
		return Value{}, errTooDeep
	}
	t, err := p.annotation()
	if err != nil {
		return Value{}, err
	}
	if t == nil {
		t = want
	}
	v, err := p.bare(t, depth+1)
	for _, need := range []*Type{t, want} {
		if err == nil && need != nil && !v.Is(need.sig) {
			err = fmt.Errorf("found type %s where %s belongs", v.t, need)
		}
	}
	return v, err
}

func (p *parser) annotation() (*Type, error) {
	if p.take("@") {
		t, err := scanType(p.rest[:min(len(p.rest), MaxTypeLen)], 0)
		if err != nil {
			return nil, fmt.Errorf("invalid type: %w", err)
		}
		p.rest = p.rest[len(t.sig):]
		return t, nil
	}
	for kind, word := range keywords {
		if p.take(word + " ") {
			return leaves[kind], nil
		}
	}
	return nil, nil //nolint:nilnil // most values have no annotation
}

// member returns the type of child i if t is known and of the given kind.
func member(t *Type, kind byte, i int) *Type {
	if t == nil || t.kind() != kind || i >= len(t.members) {
		return nil
	}
	return t.members[i]
}

func (p *parser) bare(t *Type, depth int) (Value, error) {
	elem := member(t, 'm', 0)
	switch {
	case elem != nil && p.take("nothing"):
		return Nothing(elem), nil
	case p.take("just ") || elem != nil:
		v, err := p.value(elem, depth)
		if err != nil {
			return v, err
		}
		return Just(v), nil
	case p.take("<"):
		v, err := p.value(nil, depth)
		if err != nil {
			return v, err
		}
		return Box(v), p.expect(">")
	case p.take("("):
		return p.tuple(t, depth)
	case p.take("["):
		return p.array(member(t, 'a', 0), "]", func(elem *Type) (Value, error) { return p.value(elem, depth) })
	case p.take("{"):
		return p.braces(t, depth)
	}
	return p.scalar(t)
}

func (p *parser) tuple(t *Type, depth int) (Value, error) {
	var members []Value
	for !p.take(")") {
		v, err := p.value(member(t, '(', len(members)), depth)
		if err != nil {
			return v, err
		}
		members = append(members, v)
		if !p.take(",") {
			return Tuple(members...), p.expect(")")
		}
	}
	return Tuple(members...), nil
}

func (p *parser) array(elem *Type, end string, next func(*Type) (Value, error)) (Value, error) {
	if p.take(end) {
		if elem == nil {
			return Value{}, errors.New("an empty container needs a type, as in @as []")
		}
		return Array(elem), nil
	}
	var elems []Value
	for more := true; more; more = p.take(",") {
		v, err := next(elem)
		if err != nil {
			return v, err
		}
		elem, elems = v.t, append(elems, v)
	}
	return Array(elem, elems...), p.expect(end)
}

// braces reads a dictionary, {k: v, ...}, or a lone entry, {k, v}.
func (p *parser) braces(t *Type, depth int) (Value, error) {
	entry, lone := member(t, 'a', 0), false
	if member(t, '{', 0) != nil {
		entry = t
	}
	if entry != nil && entry.kind() != '{' {
		return Value{}, fmt.Errorf("found a dictionary where %s belongs", t)
	}
	v, err := p.array(entry, "}", func(entry *Type) (Value, error) {
		key, err := p.value(member(entry, '{', 0), depth)
		if err != nil {
			return key, err
		}
		if lone = lone || p.take(","); !key.t.basic() || !lone && !p.take(":") {
			return key, errors.New("expected a basic key and a colon")
		}
		value, err := p.value(member(entry, '{', 1), depth)
		if err != nil {
			return value, err
		}
		return Entry(key, value), nil
	})
	if err == nil && lone {
		if v.Len() != 1 {
			return v, errors.New("expected a colon after each key")
		}
		v = v.Index(0)
	}
	return v, err
}

func (p *parser) scalar(t *Type) (Value, error) {
	switch {
	case p.take("true"):
		return Bool(true), nil
	case p.take("false"):
		return Bool(false), nil
	case strings.HasPrefix(p.rest, "b'"), strings.HasPrefix(p.rest, `b"`):
		p.rest = p.rest[1:]
		s, err := p.quoted(true)
		return Bytes(append([]byte(s), 0)), err
	case strings.HasPrefix(p.rest, "'"), strings.HasPrefix(p.rest, `"`):
		s, err := p.quoted(false)
		v := String(s)
		if t != nil && (t.kind() == 'o' || t.kind() == 'g') {
			v.t = t
		}
		return v, err
	}
	end := strings.IndexAny(p.rest+" ", " \t\n,:)]}>")
	word := p.rest[:end]
	p.rest = p.rest[end:]
	return parseNumber(word, t)
}

func parseNumber(word string, t *Type) (Value, error) {
	if t == nil {
		t = leaves['i']
		if !strings.Contains(word, "0x") && strings.ContainsAny(word, ".en") {
			t = leaves['d']
		}
	}
	var bits uint64
	err := strconv.ErrSyntax
	switch t.kind() {
	case 'y', 'q', 'u', 't':
		bits, err = strconv.ParseUint(word, 0, 8*t.size)
	case 'n', 'i', 'x', 'h':
		var n int64
		n, err = strconv.ParseInt(word, 0, 8*t.size)
		bits = uint64(n)
	case 'd':
		var f float64
		f, err = strconv.ParseFloat(word, 64)
		bits = math.Float64bits(f)
	}
	if err != nil {
		return Value{}, fmt.Errorf("%q is not a value of type %s; text needs quotes", word, t)
	}
	return number(t.kind(), bits), nil
}

func (p *parser) quoted(raw bool) (string, error) {
	var out []byte
	quote := p.rest[0]
	for p.rest = p.rest[1:]; p.rest != ""; {
		c := p.rest[0]
		switch {
		case c == quote:
			p.rest = p.rest[1:]
			return string(out), nil
		case c != '\\' || len(p.rest) == 1:
			out, p.rest = append(out, c), p.rest[1:]
		case raw && strings.IndexByte("0123", p.rest[1]) >= 0, strings.IndexByte(controlLetters+"uU", p.rest[1]) >= 0:
			r, multibyte, rest, err := strconv.UnquoteChar(p.rest, 0)
			if err != nil {
				return "", errors.New("invalid escape")
			}
			if p.rest = rest; multibyte {
				out = append(out, string(r)...)
			} else {
				out = append(out, byte(r))
			}
		default:
			out, p.rest = append(out, p.rest[1]), p.rest[2:]
		}
	}
	return "", errors.New("string has no closing quote")
}

package gvariant

import (
	"bytes"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"
)

// keywords name the basic types in the text notation.
var keywords = map[byte]string{
	'y': "byte", 'b': "boolean", 'n': "int16", 'q': "uint16", 'i': "int32", 'u': "uint32", 'x': "int64",
	't': "uint64", 'h': "handle", 'd': "double", 's': "string", 'o': "objectpath", 'g': "signature",
}

// String returns v in GLib's text notation, with the annotations that make its
// type unambiguous. Control characters are escaped, so it is safe on a terminal.
func (v Value) String() string {
	var p printer
	p.value(v, true)
	return p.String()
}

type printer struct{ strings.Builder }

func (p *printer) printf(format string, args ...any) { _, _ = fmt.Fprintf(p, format, args...) }

func (p *printer) value(v Value, annotate bool) {
	kind := v.t.kind()
	if annotate && strings.IndexByte("ynquxthog", kind) >= 0 {
		p.WriteString(keywords[kind] + " ")
	}
	switch kind {
	case 'y':
		p.printf("0x%02x", v.Uint())
	case 'b':
		p.printf("%t", v.Bool())
	case 'q', 'u', 't':
		p.printf("%d", v.Uint())
	case 'n', 'i', 'x', 'h':
		p.printf("%d", v.Int())
	case 'd':
		p.double(math.Float64frombits(v.Uint()))
	case 's', 'o', 'g':
		p.quote(v.Str())
	case 'v':
		p.WriteByte('<')
		p.value(v.Unbox(), true)
		p.WriteByte('>')
	case 'm':
		p.maybe(v, annotate)
	case 'a':
		p.array(v, annotate)
	default:
		p.record(v, annotate)
	}
}

func (p *printer) double(f float64) {
	s := strings.ToLower(strconv.FormatFloat(f, 'g', 17, 64))
	if !strings.ContainsAny(s, ".en") {
		s += ".0"
	}
	p.WriteString(strings.TrimPrefix(s, "+"))
}

func (p *printer) maybe(v Value, annotate bool) {
	if annotate {
		p.printf("@%s ", v.t)
	}
	justs := 0
	for ; v.t.kind() == 'm' && v.Len() == 1; justs++ {
		v = v.Index(0)
	}
	if v.t.kind() == 'm' {
		p.WriteString(strings.Repeat("just ", justs) + "nothing")
		return
	}
	p.value(v, false)
}

func (p *printer) record(v Value, annotate bool) {
	p.WriteByte(v.t.kind())
	for i, f := range v.Fields() {
		if i > 0 {
			p.WriteString(", ")
		}
		p.value(f, annotate)
	}
	if len(v.t.members) == 1 {
		p.WriteByte(',')
	}
	p.WriteString(closer(v.t.kind()))
}

func (p *printer) array(v Value, annotate bool) {
	if v.Is("ay") && len(v.data) > 0 && bytes.IndexByte(v.data, 0) == len(v.data)-1 {
		p.bytestring(v.data[:len(v.data)-1])
		return
	}
	brackets, dict := "[]", v.t.Elem().kind() == '{'
	if dict {
		brackets = "{}"
	}
	if annotate && v.Len() == 0 {
		p.printf("@%s ", v.t)
	}
	p.WriteByte(brackets[0])
	for i := range v.Len() {
		if i > 0 {
			p.WriteString(", ")
		}
		e := v.Index(i)
		if dict {
			pair := e.Fields()
			p.value(pair[0], annotate && i == 0)
			p.WriteString(": ")
			e = pair[1]
		}
		p.value(e, annotate && i == 0)
	}
	p.WriteByte(brackets[1])
}

const (
	controls       = "\a\b\f\n\r\t\v"
	controlLetters = "abfnrtv"
)

func quoteFor(s string) rune {
	if strings.Contains(s, "'") {
		return '"'
	}
	return '\''
}

func (p *printer) quote(s string) {
	q := quoteFor(s)
	p.WriteRune(q)
	for _, r := range s {
		switch i := strings.IndexRune(controls, r); {
		case r == q || r == '\\':
			p.printf(`\%c`, r)
		case i >= 0:
			p.printf(`\%c`, controlLetters[i])
		case unicode.IsGraphic(r):
			p.WriteRune(r)
		case r <= 0xffff:
			p.printf(`\u%04x`, r)
		default:
			p.printf(`\U%08x`, r)
		}
	}
	p.WriteRune(q)
}

func (p *printer) bytestring(b []byte) {
	q := quoteFor(string(b))
	p.printf("b%c", q)
	for _, c := range b {
		switch i := strings.IndexByte(controls, c); {
		case c == '"' || c == '\\':
			p.printf(`\%c`, c)
		case i > 0: // GLib writes BEL in octal here
			p.printf(`\%c`, controlLetters[i])
		case c < ' ' || c > '~':
			p.printf(`\%03o`, c)
		default:
			p.WriteByte(c)
		}
	}
	p.WriteRune(q)
}

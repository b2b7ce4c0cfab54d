package gvariant

import (
	"iter"
	"slices"
)

// Value is a serialised value in normal form. Calling an accessor that does not
// suit its type is a programming error; ask Is first where the type is unknown.
type Value struct {
	t    *Type
	data []byte
}

// Type returns the value's type.
func (v Value) Type() *Type { return v.t }

// Is reports whether the value has the given type string. The zero Value has none.
func (v Value) Is(sig string) bool { return v.t != nil && v.t.sig == sig }

// Data returns the serialised bytes, which for type "ay" are the array itself.
func (v Value) Data() []byte { return v.data }

// Uint returns an unsigned integer of any width.
func (v Value) Uint() uint64 { return littleEndian(v.data) }

// Int returns a signed integer of any width.
func (v Value) Int() int64 {
	shift := 64 - 8*len(v.data)
	return int64(v.Uint()) << shift >> shift
}

// Bool returns a boolean.
func (v Value) Bool() bool { return v.data[0] != 0 }

// Str returns a string, object path or signature.
func (v Value) Str() string { return string(v.data[:len(v.data)-1]) }

// Unbox returns the value inside a variant.
func (v Value) Unbox() Value {
	child, _ := splitVariant(v.data) // checked when v was made
	return child
}

// Fields returns the members of a tuple or dictionary entry.
func (v Value) Fields() []Value {
	spans, _ := v.t.recordSpans(len(v.data), v.data) // checked when v was made
	fields := make([]Value, len(spans))
	for i, s := range spans {
		fields[i] = Value{v.t.members[i], v.data[s.start:s.end:s.end]}
	}
	return fields
}

// Len counts the elements of an array or maybe.
func (v Value) Len() int {
	switch elem := v.t.Elem(); {
	case len(v.data) == 0:
		return 0
	case elem.size > 0:
		return len(v.data) / elem.size
	case v.t.kind() == 'm':
		return 1
	}
	offsets, width, _ := arrayOffsets(v.data) // checked when v was made
	return len(offsets) / width
}

// Index returns element i of an array or maybe, in constant time.
func (v Value) Index(i int) Value {
	var s span
	elem := v.t.Elem()
	switch {
	case elem.size > 0:
		s = span{i * elem.size, (i + 1) * elem.size}
	case v.t.kind() == 'm':
		s = span{0, len(v.data) - 1}
	default:
		offsets, width, _ := arrayOffsets(v.data) // checked when v was made
		s = elementSpan(offsets, width, elem.align, i)
	}
	return Value{elem, v.data[s.start:s.end:s.end]}
}

// Elements yields the elements of an array or maybe.
func (v Value) Elements() iter.Seq[Value] {
	return func(yield func(Value) bool) {
		for i := range v.Len() {
			if !yield(v.Index(i)) {
				return
			}
		}
	}
}

// Byteswap returns v with the bytes of every number in it reversed. Framing
// offsets are little-endian in either order.
func (v Value) Byteswap() Value {
	swapped := Value{v.t, slices.Clone(v.data)}
	swapped.swapInPlace()
	return swapped
}

func (v Value) swapInPlace() {
	if v.t.align == 1 {
		return
	}
	switch v.t.kind() {
	case 'v':
		v.Unbox().swapInPlace()
	case 'a', 'm':
		for e := range v.Elements() {
			e.swapInPlace()
		}
	case '(', '{':
		for _, f := range v.Fields() {
			f.swapInPlace()
		}
	default:
		slices.Reverse(v.data)
	}
}

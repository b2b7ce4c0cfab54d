package gvariant

import (
	"fmt"
	"slices"
)

var byteArray = wrapperType('a', leaves['y'])

func number(kind byte, n uint64) Value {
	t := leaves[kind]
	return Value{t, appendLittleEndian(nil, n, t.size)}
}

// Byte returns a value of type "y".
func Byte(n byte) Value { return number('y', uint64(n)) }

// Uint32 returns a value of type "u".
func Uint32(n uint32) Value { return number('u', uint64(n)) }

// Uint64 returns a value of type "t".
func Uint64(n uint64) Value { return number('t', n) }

// Bool returns a value of type "b".
func Bool(b bool) Value {
	if b {
		return number('b', 1)
	}
	return number('b', 0)
}

// String returns a value of type "s". The caller checks text from outside the
// program with ValidString.
func String(s string) Value {
	return Value{leaves['s'], append(append(make([]byte, 0, len(s)+1), s...), 0)}
}

// Strings returns a value of type "as".
func Strings(list []string) Value {
	elems := make([]Value, len(list))
	for i, s := range list {
		elems[i] = String(s)
	}
	return Array(leaves['s'], elems...)
}

// Bytes returns a value of type "ay" that aliases b.
func Bytes(b []byte) Value { return Value{byteArray, b} }

// Box returns a variant that holds v.
func Box(v Value) Value {
	return Value{leaves['v'], slices.Concat(v.data, []byte{0}, []byte(v.t.sig))}
}

// Nothing returns the empty maybe of the given element type.
func Nothing(elem *Type) Value { return Value{wrapperType('m', elem), nil} }

// Just returns the maybe that holds v.
func Just(v Value) Value {
	data := v.data
	if v.t.size == 0 {
		data = slices.Concat(data, []byte{0})
	}
	return Value{wrapperType('m', v.t), data}
}

// Array returns an array of elems, which must all have type elem.
func Array(elem *Type, elems ...Value) Value {
	for _, e := range elems {
		if e.t.sig != elem.sig {
			panic(fmt.Sprintf("gvariant: element of type %s in an array of %s", e.t, elem))
		}
	}
	data, ends := concat(elems)
	return Value{wrapperType('a', elem), appendOffsets(data, ends)}
}

// Tuple returns a tuple of the given members.
func Tuple(members ...Value) Value { return record('(', members) }

// Entry returns a dictionary entry. The key must have a basic type.
func Entry(key, value Value) Value { return record('{', []Value{key, value}) }

func record(kind byte, members []Value) Value {
	types := make([]*Type, len(members))
	for i, m := range members {
		types[i] = m.t
	}
	t := recordType(kind, types)
	data, ends := concat(members)
	if t.size > 0 {
		return Value{t, append(data, make([]byte, t.size-len(data))...)}
	}
	// The last member's end is implied, and the others are stored last first.
	ends = ends[:t.framedMembers()]
	slices.Reverse(ends)
	return Value{t, appendOffsets(data, ends)}
}

// concat aligns and joins children, and returns where the variable-sized ones end.
func concat(children []Value) (data []byte, ends []int) {
	size := 0
	for _, c := range children {
		size = alignUp(size, c.t.align) + len(c.data)
		if c.t.size == 0 {
			ends = append(ends, size)
		}
	}
	data = make([]byte, 0, size+len(ends)*narrowest(size, len(ends)))
	for _, c := range children {
		data = append(data[:alignUp(len(data), c.t.align)], c.data...)
	}
	return data, ends
}

func appendOffsets(data []byte, ends []int) []byte {
	width := narrowest(len(data), len(ends))
	for _, end := range ends {
		data = appendLittleEndian(data, uint64(end), width)
	}
	return data
}

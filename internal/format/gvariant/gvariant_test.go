package gvariant

import (
	"bytes"
	"encoding/hex"
	"io"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestLayout(t *testing.T) {
	for text, want := range map[string]string{
		`'hi'`:                   "686900",
		`()`:                     "00",
		`(byte 0x07, 9)`:         "0700000009000000",
		`(9, byte 0x07)`:         "0900000007000000",
		`('ab', 1)`:              "616200000100000003",
		`('a', 'b', 'c')`:        "6100620063000402",
		`['a', 'bc']`:            "61006263000205",
		`[@ay [], []]`:           "0000",
		`{'k': <uint16 1>}`:      "6b00000000000000010000710" + "20d",
		`@ms 'a'`:                "610000",
		`@mmi just nothing`:      "00",
		`b'a\001"'`:              "61012200",
		`{'k', -1}`:              "6b000000ffffffff02",
		`[1.5, 2.0]`:             "000000000000f83f0000000000000040",
		`"it's\n\u001b"`:         "697427730a1b00",
		`(objectpath '/', true)`: "2f000102",
	} {
		v, err := ParseText(text)
		if err != nil {
			t.Errorf("%s: %v", text, err)
		} else if got := hex.EncodeToString(v.Data()); got != want {
			t.Errorf("%s is %s, want %s", text, got, want)
		}
	}
}

func TestDecodeRefusesWhatIsNotNormal(t *testing.T) {
	wide := append(bytes.Repeat([]byte{1}, 254), 254, 0) // one byte would have held the offset
	for _, c := range []struct{ sig, data string }{
		{"b", "\x02"}, {"u", "abc"}, {"s", ""}, {"s", "a"}, {"s", "a\x00b\x00"}, {"s", "\xff\x00"},
		{"au", "abcde"}, {"as", "a\x00\x03"}, {"as", "a\x00b\x00\x04\x02"}, {"(yu)", "\x01\x01\x00\x00abcd"},
		{"(uy)", "abcd\x01\x00\x00\x01"}, {"(ss)", ""}, {"(sy)", "a\x00\x01\x01\x02"}, {"v", "a"}, {"v", "\x01\x00yy"},
		{"ms", "a\x00\x01"}, {"aay", string(wide)}, {"(ayay)", string(wide)},
		{"v", "\x01\x00y" + strings.Repeat("\x00v", MaxDepth+1)},
	} {
		if v, err := Decode(MustType(c.sig), []byte(c.data)); err == nil {
			t.Errorf("%s %q was read as %s", c.sig, c.data, v)
		}
	}
}

func TestBadTypesAndText(t *testing.T) {
	for _, sig := range []string{"", "a", "(", "ii", "{vs}", "{s}", "*", strings.Repeat("a", MaxDepth+1) + "y"} {
		if _, err := ParseType(sig); err == nil {
			t.Errorf("type %q accepted", sig)
		}
	}
	for _, text := range []string{"", "word", "[]", "[1, 'a']", "byte 256", "'a", "1 2", "{[1]: 2}", "@as {}", `'\u0000'`, "(1"} {
		if v, err := ParseText(text); err == nil {
			t.Errorf("%q was read as %s", text, v)
		}
	}
}

func TestOffsetWidths(t *testing.T) {
	for body, width := range map[int]int{0: 1, 254: 1, 255: 2, 65533: 2, 65534: 4} {
		payload := bytes.Repeat([]byte{7}, body)
		for _, v := range []Value{Array(byteArray, Bytes(payload)), Tuple(Bytes(payload), Bytes(nil))} {
			if len(v.Data()) != body+width {
				t.Errorf("%s around %d bytes takes %d, want offsets %d wide", v.Type(), body, len(v.Data()), width)
			}
			roundTrip(t, v)
		}
	}
}

// zerosThen is a file of zeros that ends with tail.
type zerosThen struct {
	size int64
	tail []byte
}

func (z zerosThen) ReadAt(p []byte, off int64) (int, error) {
	clear(p)
	copy(p[z.size-int64(len(z.tail))-off:], z.tail)
	return len(p), nil
}

func TestSectionsWithEightByteOffsets(t *testing.T) {
	const first, second = 5 << 30, 100
	file := zerosThen{first + second + 8, appendLittleEndian(nil, first, 8)}
	got, err := Sections(MustType("(ayay)"), file, file.size)
	if err != nil || got[0].Size() != first || got[1].Size() != second {
		t.Fatalf("got %v, %v", got, err)
	}
}

func drawType(t *rapid.T, depth int) *Type {
	kinds := basicKinds + "vaaam((({"
	if depth == 0 {
		kinds = basicKinds
	}
	switch kind := rapid.SampledFrom([]byte(kinds)).Draw(t, "kind"); kind {
	case 'a', 'm':
		return wrapperType(kind, drawType(t, depth-1))
	case '{':
		return recordType(kind, []*Type{drawType(t, 0), drawType(t, depth-1)})
	case '(':
		members := make([]*Type, rapid.IntRange(0, 4).Draw(t, "members"))
		for i := range members {
			members[i] = drawType(t, depth-1)
		}
		return recordType(kind, members)
	default:
		return leaves[kind]
	}
}

func drawValue(t *rapid.T, typ *Type) Value {
	var children []Value
	switch typ.kind() {
	case 'b':
		return Bool(rapid.Bool().Draw(t, "bool"))
	case 'd':
		return number('d', math.Float64bits(rapid.Float64().Draw(t, "double")))
	case 's', 'o', 'g':
		// Lengths near 2^8 and 2^16 carry the containers across their offset widths.
		pad := rapid.SampledFrom([]int{0, 0, 0, 120, 245, 65500}).Draw(t, "pad")
		return Value{typ, String(rapid.String().Filter(ValidString).Draw(t, "text") + strings.Repeat("x", pad)).data}
	case 'v':
		return Box(drawValue(t, drawType(t, 1)))
	case 'm':
		if rapid.Bool().Draw(t, "nothing") {
			return Nothing(typ.Elem())
		}
		return Just(drawValue(t, typ.Elem()))
	case 'a':
		for range rapid.IntRange(0, 4).Draw(t, "len") {
			children = append(children, drawValue(t, typ.Elem()))
		}
		return Array(typ.Elem(), children...)
	case '(', '{':
		for _, m := range typ.members {
			children = append(children, drawValue(t, m))
		}
		return record(typ.kind(), children)
	}
	return number(typ.kind(), rapid.Uint64().Draw(t, "number"))
}

// rebuild encodes v afresh from what its accessors return.
func rebuild(v Value) Value {
	var children []Value
	switch v.t.kind() {
	case 'v':
		return Box(rebuild(v.Unbox()))
	case 'm':
		if v.Len() == 0 {
			return Nothing(v.t.Elem())
		}
		return Just(rebuild(v.Index(0)))
	case 'a':
		for e := range v.Elements() {
			children = append(children, rebuild(e))
		}
		return Array(v.t.Elem(), children...)
	case '(', '{':
		for _, f := range v.Fields() {
			children = append(children, rebuild(f))
		}
		return record(v.t.kind(), children)
	}
	return v
}

func roundTrip(t rapid.TB, v Value) {
	back, err := Decode(v.Type(), v.Data())
	if err != nil {
		t.Fatalf("%s: %v", v.Type(), err)
	}
	if !bytes.Equal(rebuild(back).Data(), v.Data()) || !bytes.Equal(back.Byteswap().Byteswap().Data(), v.Data()) {
		t.Fatalf("%s changed on the way", v)
	}
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v := Tuple(drawValue(t, drawType(t, 3)), String("not fixed"), drawValue(t, drawType(t, 3)))
		roundTrip(t, v)
		parsed, err := ParseText(v.String())
		if err != nil || !parsed.Is(v.t.sig) || !bytes.Equal(parsed.Data(), v.Data()) {
			t.Fatalf("%s was parsed differently: %v", v, err)
		}
		sections, err := Sections(v.Type(), bytes.NewReader(v.Data()), int64(len(v.Data())))
		if err != nil {
			t.Fatal(err)
		}
		joined, size := Join(v.Type(), sections...)
		if data, _ := io.ReadAll(joined); !slices.Equal(data, v.Data()) || size != int64(len(data)) {
			t.Fatalf("the sections of %s do not join up", v)
		}
	})
}

var fuzzSeeds = []string{`{'a': <[uint64 1]>, 'b': <@mmi 4>}`, `([('x', b'y')], (), 1.5, {1, true})`}

// Whatever Decode accepts has exactly one encoding.
func FuzzDecode(f *testing.F) {
	for _, text := range fuzzSeeds {
		v, _ := ParseText(text)
		f.Add(v.t.sig, v.Data())
	}
	f.Add("aay", Array(byteArray, Bytes(make([]byte, 250)), Bytes(make([]byte, 4))).Data())
	f.Fuzz(func(t *testing.T, sig string, data []byte) {
		typ, err := ParseType(sig)
		if err != nil {
			return
		}
		if v, err := Decode(typ, data); err == nil && v.String() != "" {
			roundTrip(t, v)
		}
	})
}

func FuzzParseText(f *testing.F) {
	for _, text := range fuzzSeeds {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if v, err := ParseText(text); err == nil {
			roundTrip(t, v)
		}
	})
}

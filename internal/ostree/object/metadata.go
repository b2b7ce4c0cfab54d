package object

import (
	"encoding/json"
	"slices"

	"github.com/sheaf/sheaf/internal/format/gvariant"
)

var metadataType = gvariant.MustType("a{sv}")

// Item is one key of a Metadata.
type Item struct {
	Key   string
	Value gvariant.Value
}

// Metadata is a dictionary of values of any type. It keeps its order, which
// counts towards a commit's checksum.
type Metadata []Item

// MetadataOf reads a value of type a{sv}.
func MetadataOf(v gvariant.Value) Metadata {
	var m Metadata
	for entry := range v.Elements() {
		f := entry.Fields()
		m = append(m, Item{f[0].Str(), f[1].Unbox()})
	}
	return m
}

// DecodeMetadata reads a file that holds one dictionary.
func DecodeMetadata(data []byte) (Metadata, error) {
	v, err := gvariant.Decode(metadataType, data)
	if err != nil {
		return nil, err
	}
	return MetadataOf(v), nil
}

// Value serialises the dictionary.
func (m Metadata) Value() gvariant.Value {
	entries := make([]gvariant.Value, len(m))
	for i, item := range m {
		entries[i] = gvariant.Entry(gvariant.String(item.Key), gvariant.Box(item.Value))
	}
	return gvariant.Array(metadataType.Elem(), entries...)
}

func (m Metadata) index(key string) int {
	return slices.IndexFunc(m, func(item Item) bool { return item.Key == key })
}

// Lookup returns the value of a key, whatever its type.
func (m Metadata) Lookup(key string) (gvariant.Value, bool) {
	if i := m.index(key); i >= 0 {
		return m[i].Value, true
	}
	return gvariant.Value{}, false
}

// Get returns the value of a key if it has the given type.
func (m Metadata) Get(key, sig string) (gvariant.Value, bool) {
	v, _ := m.Lookup(key)
	return v, v.Is(sig)
}

// Text returns the value of a key if it is a string, else "".
func (m Metadata) Text(key string) string {
	if v, ok := m.Get(key, "s"); ok {
		return v.Str()
	}
	return ""
}

// With returns a copy in which key has the given value, in its old place or last.
func (m Metadata) With(key string, value gvariant.Value) Metadata {
	m = slices.Clone(m)
	if i := m.index(key); i >= 0 {
		m[i].Value = value
		return m
	}
	return append(m, Item{key, value})
}

// MarshalJSON writes an object whose values are in GVariant text notation.
func (m Metadata) MarshalJSON() ([]byte, error) {
	texts := make(map[string]string, len(m))
	for _, item := range slices.Backward(m) {
		texts[item.Key] = item.Value.String()
	}
	return json.Marshal(texts)
}

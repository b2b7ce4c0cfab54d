package text

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// A JSONKey is the place of a key in a JSON file.
type JSONKey struct {
	// Path holds the keys from the outermost object down to this one. Arrays
	// add nothing to it.
	Path []string
	Line int
	end  int64 // the offset just behind the key
}

// String writes the place as in `line 3, key auths."quay.io".auth`.
func (k JSONKey) String() string {
	if len(k.Path) == 0 {
		return fmt.Sprintf("line %d", k.Line)
	}
	names := slices.Clone(k.Path)
	for i, name := range names {
		if name == "" || strings.ContainsAny(name, "./: \n") {
			names[i] = strconv.Quote(name)
		}
	}
	return fmt.Sprintf("line %d, key %s", k.Line, strings.Join(names, "."))
}

// JSONKeys lists the keys of a JSON file in order, as far as it is well formed.
func JSONKeys(data []byte) []JSONKey {
	data = Normalize(data)
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	var keys []JSONKey
	line, counted := 1, int64(0)
	var value func(path []string, depth int) bool
	value = func(path []string, depth int) bool {
		const maxDepth = 64
		token, err := decoder.Token()
		opening, nested := token.(json.Delim)
		if err != nil || !nested || depth > maxDepth {
			return err == nil && !nested
		}
		for decoder.More() {
			inner := path
			if opening == '{' {
				token, _ := decoder.Token()
				name, ok := token.(string)
				if !ok {
					return false
				}
				end := decoder.InputOffset()
				line += bytes.Count(data[counted:end], []byte("\n"))
				counted = end
				inner = append(slices.Clone(path), name)
				keys = append(keys, JSONKey{inner, line, end})
			}
			if !value(inner, depth+1) {
				return false
			}
		}
		_, err = decoder.Token()
		return err == nil
	}
	value(nil, 0)
	return keys
}

// DecodeJSON reads a JSON file that a person wrote. Its errors give the line and
// the key, in the terms of JSON. They quote no value, since one may be a secret.
func DecodeJSON[T any](data []byte, into *T) error {
	data = Normalize(data)
	err := json.Unmarshal(data, into)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		cause := "this is not valid JSON; look for a missing or surplus comma, quote or bracket"
		if errors.Is(json.NewDecoder(bytes.NewReader(data)).Decode(new(json.RawMessage)), io.ErrUnexpectedEOF) {
			cause = "the file ends before its last bracket or quote is closed"
		}
		return fmt.Errorf("%s: %s", placeOf(data, syntax.Offset), cause)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("%s: the value must be %s", placeOf(data, wrong.Offset), jsonKind(wrong.Type))
	}
	return err
}

// placeOf returns the line of the byte before offset, with the last key up to there.
func placeOf(data []byte, offset int64) (place JSONKey) {
	for _, key := range JSONKeys(data) {
		if key.end <= offset {
			place = key
		}
	}
	place.Line = 1 + bytes.Count(data[:min(max(offset-1, 0), int64(len(data)))], []byte("\n"))
	return place
}

func jsonKind(t reflect.Type) string {
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Map, reflect.Struct:
		return "an object in { }"
	case reflect.Slice, reflect.Array:
		if t.Elem().Kind() == reflect.Uint8 {
			return "a string in base64"
		}
		return "a list in [ ]"
	}
	return "a number that fits"
}

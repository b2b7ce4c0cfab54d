package text

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// DecodeStrictJSON is DecodeJSON for text on which a decision rests. It refuses
// a key that into has no place for, and one that an object has twice.
// encoding/json alone would drop the first and let the last of the second win,
// and either can turn a requirement into a pass.
func DecodeStrictJSON[T any](data []byte, into *T) error {
	data = Normalize(data)
	if err := DecodeJSON(data, into); err != nil {
		return err
	}
	check := strictCheck{data, json.NewDecoder(bytes.NewReader(data))}
	check.decoder.UseNumber()
	return check.value(reflect.TypeFor[T](), 0)
}

const maxStrictDepth = 32

var uninterpreted = reflect.TypeFor[json.RawMessage]()

// A strictCheck walks JSON that is known to decode.
type strictCheck struct {
	data    []byte
	decoder *json.Decoder
}

func (c strictCheck) errorf(format string, args ...any) error {
	return fmt.Errorf("%s: %s", placeOf(c.data, c.decoder.InputOffset()), fmt.Sprintf(format, args...))
}

// value consumes one value that was decoded into a t.
func (c strictCheck) value(t reflect.Type, depth int) error {
	token, err := c.decoder.Token()
	opening, nested := token.(json.Delim)
	if err != nil || !nested {
		return err
	}
	if depth == maxStrictDepth {
		return c.errorf("this is nested too deeply")
	}
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	inner, seen := uninterpreted, map[string]bool{}
	if t != uninterpreted && (t.Kind() == reflect.Map || t.Kind() == reflect.Slice) {
		inner = t.Elem()
	}
	for c.decoder.More() {
		if opening == '{' {
			token, _ := c.decoder.Token()
			key, _ := token.(string)
			// encoding/json matches keys to fields without regard to case.
			folded := strings.ToUpper(strings.ToLower(key))
			if seen[folded] {
				return c.errorf("this key appears twice")
			}
			seen[folded] = true
			if t.Kind() == reflect.Struct {
				if inner, err = c.field(t, key); err != nil {
					return err
				}
			}
		}
		if err := c.value(inner, depth+1); err != nil {
			return err
		}
	}
	_, err = c.decoder.Token()
	return err
}

// field returns the type of the field of t that key names.
func (c strictCheck) field(t reflect.Type, key string) (reflect.Type, error) {
	var known []string
	for _, f := range reflect.VisibleFields(t) {
		name, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		if name != "" && strings.EqualFold(name, key) {
			return f.Type, nil
		}
		known = append(known, name)
	}
	known = slices.DeleteFunc(known, func(name string) bool { return name == "" })
	return nil, c.errorf("unknown key; the keys here are %s", strings.Join(known, ", "))
}

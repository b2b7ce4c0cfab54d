package text

import (
	"bytes"
	"encoding"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// A TOMLError is a mistake at one place in a TOML file.
type TOMLError struct {
	Line  int
	Key   string // in full, with dots; empty if the line has none
	Cause string
}

func (e *TOMLError) Error() string {
	if e.Key == "" {
		return fmt.Sprintf("line %d: %s", e.Line, e.Cause)
	}
	return fmt.Sprintf("line %d, key %s: %s", e.Line, e.Key, e.Cause)
}

// aboutValue matches the library's complaints about a value that is not one.
var aboutValue = regexp.MustCompile(`^expected keyword|number|start of value|must be quoted`)

// aboutType matches its complaints about a value of the wrong type.
var aboutType = regexp.MustCompile(`cannot (decode|store|be stored)`)

// DecodeTOML reads a TOML file that a person wrote, and refuses a key that into
// has no field for. Its errors are a *TOMLError, in the terms of TOML.
func DecodeTOML[T any](data []byte, into *T) error {
	data = Normalize(data)
	if err := checkLiterals(data, reflect.TypeFor[T]()); err != nil {
		return err
	}
	err := toml.NewDecoder(bytes.NewReader(data)).DisallowUnknownFields().Decode(into)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		key := unknown.Errors[0].Key()
		table := tomlType(reflect.TypeFor[T](), key)
		known := slices.Sorted(maps.Keys(tomlFields(table)))
		return &TOMLError{line, strings.Join(key, "."), "unknown key; here there can be " + strings.Join(known, ", ")}
	}
	if err == nil {
		return nil
	}
	mistake := &TOMLError{Line: 1, Cause: strings.TrimPrefix(err.Error(), "toml: ")}
	if placed, ok := errors.AsType[*toml.DecodeError](err); ok {
		mistake.Line, _ = placed.Position()
	}
	if toml.Unmarshal(data, new(map[string]any)) != nil { // the syntax is wrong, whatever the keys mean
		lines := bytes.Split(data, []byte("\n"))
		if key, _, assigns := bytes.Cut(lines[min(mistake.Line, len(lines))-1], []byte("=")); assigns {
			mistake.Key = string(bytes.TrimSpace(key))
		}
		if aboutValue.MatchString(mistake.Cause) {
			mistake.Cause = `this is not a TOML value: write text and sizes in "straight quotes", and true or false in lower case`
		}
		return mistake
	}
	var path []string
	for _, key := range tomlKeys(data) {
		if key.line <= mistake.Line {
			path = key.path
		}
	}
	mistake.Key = strings.Join(path, ".")
	// The library's own words for a wrong type name Go's types.
	if wanted := tomlType(reflect.TypeFor[T](), path); aboutType.MatchString(mistake.Cause) {
		mistake.Cause = "the value must be " + tomlKind(wanted)
	}
	return mistake
}

// checkLiterals has each type that parses its own text judge a value without
// quotes. The library would store an integer unasked, and give no line for the rest.
func checkLiterals(data []byte, root reflect.Type) error {
	for _, key := range tomlKeys(data) {
		parser, ok := reflect.New(tomlType(root, key.path)).Interface().(encoding.TextUnmarshaler)
		if !ok || key.literal == "" {
			continue
		}
		if n, err := strconv.ParseInt(key.literal, 0, 64); err == nil {
			key.literal = strconv.FormatInt(n, 10)
		}
		if err := parser.UnmarshalText([]byte(key.literal)); err != nil {
			return &TOMLError{key.line, strings.Join(key.path, "."), err.Error()}
		}
	}
	return nil
}

// tomlKey is a table's heading or an assignment.
type tomlKey struct {
	path    []string
	line    int
	literal string // the value, if it is a number or a boolean
}

func tomlKeys(data []byte) (keys []tomlKey) {
	var parser unstable.Parser
	var add func(node *unstable.Node, parent []string) []string
	add = func(node *unstable.Node, parent []string) []string {
		key := tomlKey{path: slices.Clone(parent)}
		for part := node.Key(); part.Next(); {
			key.path, key.line = append(key.path, string(part.Node().Data)), parser.Shape(part.Node().Raw).Start.Line
		}
		if node.Kind == unstable.KeyValue && slices.Contains([]unstable.Kind{unstable.Integer, unstable.Float, unstable.Bool}, node.Value().Kind) {
			key.literal = string(node.Value().Data)
		}
		keys = append(keys, key)
		if node.Kind == unstable.KeyValue && node.Value().Kind == unstable.InlineTable {
			for member := node.Value().Children(); member.Next(); {
				add(member.Node(), key.path)
			}
		}
		return key.path
	}
	var table []string
	for parser.Reset(data); parser.NextExpression(); {
		if node := parser.Expression(); node.Kind == unstable.KeyValue {
			add(node, table)
		} else {
			table = add(node, nil)
		}
	}
	return keys
}

// tomlType follows a key into a type as far as it leads.
func tomlType(t reflect.Type, key []string) reflect.Type {
	for _, part := range key {
		field, known := tomlFields(t)[strings.ToLower(part)]
		if !known {
			break
		}
		t = field
	}
	return t
}

func tomlFields(t reflect.Type) map[string]reflect.Type {
	for t.Kind() == reflect.Slice || t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	fields := map[string]reflect.Type{}
	if t.Kind() != reflect.Struct {
		return fields
	}
	for _, field := range reflect.VisibleFields(t) {
		name, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
		if name == "" {
			name = field.Name
		}
		if field.IsExported() && !field.Anonymous && name != "-" {
			fields[strings.ToLower(name)] = field.Type
		}
	}
	return fields
}

func tomlKind(t reflect.Type) string {
	switch kind := t.Kind(); {
	case kind == reflect.String || reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		return "text in quotes"
	case kind == reflect.Pointer:
		return tomlKind(t.Elem())
	case kind == reflect.Bool:
		return "true or false, without quotes"
	case kind == reflect.Struct || kind == reflect.Map:
		return "a table, under a heading in [ ]"
	case kind == reflect.Slice:
		return "a list in [ ], each item " + tomlKind(t.Elem())
	case kind >= reflect.Uint && kind <= reflect.Uint32:
		return fmt.Sprintf("a whole number from 0 to %d, without quotes", ^uint64(0)>>(64-t.Bits()))
	}
	return "a number, without quotes"
}

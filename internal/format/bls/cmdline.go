package bls

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// Cmdline is a kernel command line.
type Cmdline string

// Arg is one argument: "key" or "key=value", without quotes.
type Arg string

// Split returns the parts before and after the first equals sign.
func (a Arg) Split() (key, value string) {
	key, value, _ = strings.Cut(string(a), "=")
	return key, value
}

// Args splits the line as the kernel does: at white space outside double
// quotes. There are no escapes.
func (c Cmdline) Args() ([]Arg, error) {
	quoted := false
	var args []Arg
	var word []byte
	for _, b := range []byte(c + " ") {
		switch {
		case b == '"':
			quoted = !quoted
		case quoted || !strings.ContainsRune(" \t\n\v\f\r", rune(b)):
			word = append(word, b)
		case len(word) > 0:
			args, word = append(args, Arg(word)), nil
		}
	}
	if quoted {
		return nil, errors.New("the kernel command line has an unclosed quote")
	}
	return args, nil
}

// Join makes a command line on which each of args stays one argument.
func Join(args ...Arg) (Cmdline, error) {
	words := make([]string, len(args))
	for i, arg := range args {
		key, value := arg.Split()
		if key == "" || strings.Contains(key, " ") ||
			strings.ContainsFunc(string(arg), func(r rune) bool { return r == '"' || unicode.IsControl(r) }) {
			return "", fmt.Errorf("%.80q cannot be a kernel argument", arg)
		}
		words[i] = string(arg)
		if strings.Contains(value, " ") {
			words[i] = key + `="` + value + `"`
		}
	}
	return Cmdline(strings.Join(words, " ")), nil
}

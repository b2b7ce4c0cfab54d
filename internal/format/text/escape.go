package text

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// Escape turns a byte string, such as a path, into UTF-8 for JSON without
// losing anything: a byte that is not UTF-8 becomes \xNN, and \ becomes \\.
func Escape(s string) string {
	if utf8.ValidString(s) && !strings.Contains(s, `\`) {
		return s
	}
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&b, `\x%02x`, s[0])
		case r == '\\':
			b.WriteString(`\\`)
		default:
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

package text_test

import (
	"bytes"
	"testing"
	"unicode/utf8"

	"github.com/sheaf/sheaf/internal/format/text"
)

func TestNormalize(t *testing.T) {
	for _, in := range []string{"é\nb", "\xef\xbb\xbfé\r\nb", "é\rb", "\xff\xfe\xe9\x00\r\x00\n\x00b\x00", "\xfe\xff\x00\xe9\x00\n\x00b"} {
		if got := string(text.Normalize([]byte(in))); got != "é\nb" {
			t.Errorf("%q became %q", in, got)
		}
	}
}

func TestEscapeKeepsNamesApart(t *testing.T) {
	for in, want := range map[string]string{"é b\n": "é b\n", "a\xff": `a\xff`, `a\xff`: `a\\xff`, "\ufffd": "\ufffd"} {
		if got := text.Escape(in); got != want {
			t.Errorf("%q became %q, want %q", in, got, want)
		}
	}
}

func FuzzText(f *testing.F) {
	f.Add("\xff\xfe\xe9\x00\r\x00\n\x00", `a\xff`)
	f.Fuzz(func(t *testing.T, a, b string) {
		if normal := text.Normalize([]byte(a)); bytes.ContainsRune(normal, '\r') {
			t.Errorf("%q became %q", a, normal)
		}
		if escaped := text.Escape(a); !utf8.ValidString(escaped) || a != b && escaped == text.Escape(b) {
			t.Errorf("%q and %q are escaped as %q and %q", a, b, escaped, text.Escape(b))
		}
	})
}

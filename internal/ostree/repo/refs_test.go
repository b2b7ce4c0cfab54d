package repo

import (
	"path"
	"strings"
	"testing"
)

func FuzzParseRef(f *testing.F) {
	f.Add("origin:os/x86_64/stable-1.0")
	f.Fuzz(func(t *testing.T, spec string) {
		ref, err := ParseRef(spec)
		if err == nil && (ref.String() != spec || path.Clean(ref.file()) != ref.file() || strings.ContainsAny(spec, "\x00\n\x1b")) {
			t.Fatalf("%q is read as %q, in %q", spec, ref, ref.file())
		}
	})
}

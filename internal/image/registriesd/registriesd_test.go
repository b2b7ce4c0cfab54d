package registriesd

import (
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/testkit"
)

func FuzzParse(f *testing.F) {
	f.Add("default-docker:\n  lookaside: file:///signatures\ndocker:\n  registry.example/os:\n    sigstore: https://example.com/a?b\n    use-sigstore-attachments: true\n")
	f.Add("docker: [1]")
	name, err := reference.ParseNamed("registry.example/os")
	testkit.Check(f, err)
	f.Fuzz(func(t *testing.T, text string) {
		sections, _ := parse(strings.NewReader(text))
		for _, s := range sections {
			var l Lookaside
			if l.setOnce(s.Lookaside, name) != nil || !l.Exists() {
				continue
			}
			if first, second := l.URL(digest.FromString(text), 1), l.URL(digest.FromString(text), 2); *first == *second {
				t.Fatalf("every signature is at %s", first)
			}
		}
	})
}

package design

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/disk"
)

// anchor is the name by which a link reaches a heading.
func anchor(heading string) string {
	return strings.ReplaceAll(regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading), ""), " ", "-")
}

func TestEveryPageIsInTheIndexAndEveryLinkLeadsSomewhere(t *testing.T) {
	t.Chdir("../..")
	read := func(path string) string {
		page, err := os.ReadFile(path)
		if err != nil && !disk.Exists(path) {
			t.Error(err)
		}
		return regexp.MustCompile("(?s)```.*?```").ReplaceAllString(string(page), "")
	}
	var pages []string
	for _, pattern := range []string{"*.md", "docs/*.md", "docs/*/*.md"} {
		found, _ := filepath.Glob(pattern)
		pages = append(pages, found...)
	}
	for _, page := range pages {
		if name, ok := strings.CutPrefix(page, "docs/"); ok && name != "README.md" && !strings.Contains(read("docs/README.md"), "("+name+")") {
			t.Errorf("docs/README.md does not list %s", name)
		}
		for _, link := range regexp.MustCompile(`\]\(([\w./-]*)(?:#([\w-]+))?\)`).FindAllStringSubmatch(read(page), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			headings := regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(read(target), -1)
			if link[2] != "" && !slices.ContainsFunc(headings, func(h []string) bool { return anchor(h[1]) == link[2] }) {
				t.Errorf("%s: %s has no heading %s", page, target, link[2])
			}
		}
	}
}

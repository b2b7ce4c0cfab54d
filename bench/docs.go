package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// updateDocs puts what a suite measured into benchmarks.md.
func updateDocs(dir string, b *B) error {
	page := filepath.Join(dir, "benchmarks.md")
	if _, err := rewrite(page, b.suite, func(string) string { return markdown(b.rows) }); err != nil || b.summary == nil {
		return err
	}
	table, err := rewrite(page, "summary", b.summary.into)
	if err != nil {
		return err
	}
	for _, c := range charts {
		if err := os.WriteFile(filepath.Join(dir, c.file), []byte(c.draw(tableRows(table))), 0o644); err != nil {
			return err
		}
	}
	return nil
}

// rewrite changes what stands between a mark and the next end mark, and returns the new text.
func rewrite(path, mark string, change func(old string) string) (string, error) {
	page, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	begin, end := "<!-- "+mark+" -->\n", "<!-- end -->"
	before, rest, found := strings.Cut(string(page), begin)
	old, after, ended := strings.Cut(rest, end)
	if !found || !ended {
		return "", fmt.Errorf("%s has no place for %s", path, mark)
	}
	text := change(old)
	return text, os.WriteFile(path, []byte(before+begin+text+end+after), 0o644)
}

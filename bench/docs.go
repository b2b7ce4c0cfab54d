package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/sheaf/sheaf/internal/progress"
)

// UpdateSize is a group of bars in the chart: what one update downloads.
type UpdateSize struct {
	Pair                             string
	Layers, TarDiff, OCIDelta, Dense int64
}

// Chart adds a pair to the chart of update sizes.
func (b *B) Chart(size UpdateSize) { b.sizes = append(b.sizes, size) }

// updateDocs replaces what stands between a suite's two marks in benchmarks.md.
func updateDocs(dir, suite string, b *B) error {
	path := filepath.Join(dir, "benchmarks.md")
	page, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	begin, end := "<!-- "+suite+" -->\n", "<!-- end -->"
	before, rest, found := strings.Cut(string(page), begin)
	_, after, ended := strings.Cut(rest, end)
	if !found || !ended {
		return fmt.Errorf("%s has no place for the suite %s", path, suite)
	}
	if len(b.sizes) > 0 {
		if err := os.WriteFile(filepath.Join(dir, "update-sizes.svg"), []byte(chart(b.sizes)), 0o644); err != nil {
			return err
		}
	}
	return os.WriteFile(path, []byte(before+begin+markdown(b.rows)+end+after), 0o644)
}

// chart draws each pair to its own scale, on which the changed layers are the full width.
func chart(sizes []UpdateSize) string {
	const left, width, bar, gap = 190, 440, 20, 34
	var svg strings.Builder
	y := 10
	for _, s := range sizes {
		y += gap - 8
		fmt.Fprintf(&svg, `<text x="12" y="%d" font-weight="bold">%s</text>`+"\n", y-7, s.Pair)
		for _, line := range []struct {
			label, colour string
			bytes         int64
		}{
			{"changed layers", "#c3c8cf", s.Layers}, {"tar-diff", "#8b949e", s.TarDiff},
			{"sheaf, oci-delta format", "#7fb2e8", s.OCIDelta}, {"sheaf, dense", "#0b62c4", s.Dense},
		} {
			if line.bytes == 0 {
				continue
			}
			length := max(1, width*line.bytes/s.Layers)
			fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%d" height="%d" fill="%s"/><text x="%d" y="%[2]d">%[10]s</text>`+"\n",
				left-8, y+13, line.label, left, y, length, bar-3, line.colour, left+length+6, progress.Bytes(line.bytes))
			y += bar
		}
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="720" height="%d" font-family="sans-serif" font-size="13" fill="#1f2328">`+"\n"+
		`<title>Download size of each update</title><rect width="100%%" height="100%%" fill="#fff"/>`+"\n%s</svg>\n", y+12, &svg)
}

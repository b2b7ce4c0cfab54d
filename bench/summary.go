package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Summary is a pair's line in the table of all pairs. A figure that is 0 was not measured.
type Summary struct {
	Pair                                         string
	Layers, TarDiff, OCIDelta, FirstDense, Dense int64
	FirstImport, Import                          time.Duration
}

const summaryHead = "| Pair | Changed layers | tar-diff | sheaf, oci-delta format | First release, dense | sheaf, dense | Import CPU, first release | Import CPU |\n" +
	"|---|--:|--:|--:|--:|--:|--:|--:|\n"

// into returns the table with this pair's line replaced.
func (s *Summary) into(table string) string {
	ours := []string{s.Pair}
	for _, size := range []int64{s.Layers, s.TarDiff, s.OCIDelta, s.FirstDense, s.Dense} {
		var cell string
		if size > 0 {
			cell = Bytes.format(float64(size))
		}
		ours = append(ours, cell)
	}
	// The new line comes first, so the search below finds it before the pair's old one.
	rows := append([][]string{append(ours, Seconds.format(s.FirstImport.Seconds()), Seconds.format(s.Import.Seconds()))}, tableRows(table)...)
	table = summaryHead
	for _, pair := range slices.Concat(pairs, usersPairs) {
		if i := slices.IndexFunc(rows, func(cells []string) bool { return cells[0] == pair.Name }); i >= 0 {
			table += "| " + strings.Join(rows[i], " | ") + " |\n"
		}
	}
	return table
}

// tableRows returns the cells of the summary table.
func tableRows(table string) (rows [][]string) {
	for line := range strings.Lines(strings.TrimPrefix(table, summaryHead)) {
		rows = append(rows, strings.Split(strings.Trim(line, "| \n"), " | "))
	}
	return rows
}

// A chart draws columns of the summary table as bars.
type chart struct {
	file, title string
	bars        []bar
}

type bar struct {
	column        int
	label, colour string
}

var charts = []chart{
	{"update-sizes.svg", "Download size of each update", []bar{{1, "changed layers", "#c3c8cf"}, {3, "oci-delta format", "#8b949e"}, {5, "sheaf, dense", "#0b62c4"}}},
	{"import-times.svg", "CPU time to apply a dense delta", []bar{{6, "first release", "#c3c8cf"}, {7, "this release", "#0b62c4"}}},
}

// draw gives each pair its own scale, on which its longest bar is the full width.
func (c chart) draw(rows [][]string) string {
	const left, width, height, gap = 200, 440, 16, 10
	var svg strings.Builder
	y := 34
	for _, cells := range rows {
		fmt.Fprintf(&svg, `<text x="12" y="%d" font-weight="bold">%s</text>`+"\n", y+11, cells[0])
		var longest float64
		for _, b := range c.bars {
			longest = max(longest, figure(cells[b.column]))
		}
		for _, b := range c.bars {
			length := max(1, int(width*figure(cells[b.column])/longest))
			fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%d" height="%d" fill="%s"/><text x="%d" y="%[2]d">%[10]s</text>`+"\n",
				left-8, y+11, b.label, left, y, length, height-3, b.colour, left+length+6, cells[b.column])
			y += height
		}
		y += gap
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="720" height="%d" font-family="sans-serif" font-size="12" fill="#1f2328">`+"\n"+
		`<title>%s</title><rect width="100%%" height="100%%" fill="#fff"/><text x="12" y="20" font-size="14" font-weight="bold">%[2]s</text>`+"\n%s</svg>\n", y, c.title, &svg)
}

// figure is the number of bytes or seconds in a cell, or 0.
func figure(cell string) float64 {
	var number float64
	var unit string
	_, _ = fmt.Sscan(cell, &number, &unit)
	return number * map[string]float64{"ms": 1e-3, "s": 1, "B": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9}[unit]
}

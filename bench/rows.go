package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/progress"
)

// Unit is what a figure counts.
type Unit int

// The units.
const (
	Bytes Unit = iota
	Seconds
	Count
)

// Row is one line of a suite's table.
type Row struct {
	What string
	Unit Unit
	Ours float64
	// Peer names what Theirs is of. Without one, Target bounds Ours itself.
	Peer   string
	Theirs float64
	// Target is the most that the ratio, or Ours, may be; none if 0.
	Target float64
}

// Add adds a row.
func (b *B) Add(r Row) {
	b.rows = append(b.rows, r)
	b.Logf("%s", strings.Join(r.cells(), " | "))
}

// CompareTime adds our time beside a peer's.
func (b *B) CompareTime(what string, ours time.Duration, peer string, theirs time.Duration, target float64) {
	b.Add(Row{what, Seconds, ours.Seconds(), peer, theirs.Seconds(), target})
}

// CompareSize adds our bytes beside a peer's.
func (b *B) CompareSize(what string, ours int64, peer string, theirs int64, target float64) {
	b.Add(Row{what, Bytes, float64(ours), peer, float64(theirs), target})
}

// LimitSize adds bytes, such as an RSS, that have a limit of their own.
func (b *B) LimitSize(what string, ours, limit int64) {
	b.Add(Row{What: what, Unit: Bytes, Ours: float64(ours), Target: float64(limit)})
}

// LimitTime adds a time that has a limit of its own.
func (b *B) LimitTime(what string, ours, limit time.Duration) {
	b.Add(Row{What: what, Unit: Seconds, Ours: ours.Seconds(), Target: limit.Seconds()})
}

func (u Unit) format(value float64) string {
	switch {
	case u == Bytes:
		return progress.Bytes(int64(value))
	case u == Count:
		return fmt.Sprintf("%.0f", value)
	case value < 1:
		return fmt.Sprintf("%.0f ms", value*1000)
	}
	return fmt.Sprintf("%.1f s", value)
}

func (r Row) cells() []string {
	figure, peer, ratio, target := r.Ours, "", "", r.Unit.format(r.Target)
	if r.Peer != "" {
		figure = r.Ours / r.Theirs
		peer, ratio, target = r.Unit.format(r.Theirs)+" ("+r.Peer+")", fmt.Sprintf("%.3f", figure), strings.TrimSuffix(fmt.Sprintf("%.3f", r.Target), "0")
	}
	switch {
	case r.Target == 0:
		target = ""
	case figure <= r.Target:
		target = "≤ " + target + ", met"
	default:
		target = "≤ " + target + ", **missed**"
	}
	return []string{r.What, r.Unit.format(r.Ours), peer, ratio, target}
}

func markdown(rows []Row) string {
	table := "| What | sheaf | Beside | Ratio | Target |\n|---|--:|--:|--:|---|\n"
	for _, r := range rows {
		table += "| " + strings.Join(r.cells(), " | ") + " |\n"
	}
	return table
}

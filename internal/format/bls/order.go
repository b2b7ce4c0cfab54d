package bls

import (
	"cmp"
	"strings"
)

// File is an entry under its file name.
type File struct {
	Name string // such as "linux-6.1.conf"
	*Entry
}

// Compare orders entries as the specification orders a menu, so that the
// default comes first and those that have no tries left come last.
func Compare(a, b File) int {
	nameA, triesA := CutCounter(a.Name)
	nameB, triesB := CutCounter(b.Name)
	switch {
	case triesA == 0 && triesB != 0:
		return 1
	case triesA != 0 && triesB == 0:
		return -1
	case a.SortKey != "" && b.SortKey != "":
		if c := cmp.Or(cmp.Compare(a.SortKey, b.SortKey), cmp.Compare(a.MachineID, b.MachineID),
			CompareVersions(b.Version, a.Version)); c != 0 {
			return c
		}
	case a.SortKey != "":
		return -1
	case b.SortKey != "":
		return 1
	}
	return CompareVersions(strings.TrimSuffix(nameB, Suffix), strings.TrimSuffix(nameA, Suffix))
}

// Suffix ends the name of every entry.
const Suffix = ".conf"

const (
	digits  = "0123456789"
	letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
)

// CompareVersions orders two versions as systemd-boot does.
func CompareVersions(a, b string) int {
	ignored := func(r rune) bool { return !strings.ContainsRune(digits+letters+"~-^.", r) }
	// take drops a separator that both have; if only one has it, that one is older.
	take := func(separator string) int {
		var inA, inB bool
		a, inA = strings.CutPrefix(a, separator)
		b, inB = strings.CutPrefix(b, separator)
		switch {
		case inA == inB:
			return 0
		case inA:
			return -1
		}
		return 1
	}
	for {
		a, b = strings.TrimLeftFunc(a, ignored), strings.TrimLeftFunc(b, ignored)
		if c := take("~"); c != 0 {
			return c
		}
		if a == "" || b == "" {
			return cmp.Compare(a, b)
		}
		if c := cmp.Or(take("-"), take("^"), take(".")); c != 0 {
			return c
		}
		class := letters
		if strings.IndexAny(a, digits) == 0 || strings.IndexAny(b, digits) == 0 {
			class = digits
		}
		restA, restB := strings.TrimLeft(a, class), strings.TrimLeft(b, class)
		runA, runB := a[:len(a)-len(restA)], b[:len(b)-len(restB)]
		if c := compareRuns(runA, runB, class == digits); c != 0 {
			return c
		}
		a, b = restA, restB
	}
}

func compareRuns(a, b string, numeric bool) int {
	if !numeric || a == "" || b == "" {
		return cmp.Compare(a, b)
	}
	a, b = strings.TrimLeft(a, "0"), strings.TrimLeft(b, "0")
	return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
}

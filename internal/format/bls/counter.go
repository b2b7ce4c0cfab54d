package bls

import (
	"regexp"
	"strconv"
)

// Tries is how many more times a boot loader that counts will start an entry
// before it prefers the others.
type Tries int

// Uncounted is the Tries of an entry that is known to be good.
const Uncounted Tries = -1

// counter is "+LEFT" or "+LEFT-DONE" at the end of a name.
var counter = regexp.MustCompile(`(?i)\+([0-9]{1,9})(?:-[0-9]{1,9})?(\.conf)$`)

// CutCounter splits the file name of an entry into the name that it has once it
// is known to be good, and the tries that it has left.
func CutCounter(name string) (string, Tries) {
	m := counter.FindStringSubmatch(name)
	if m == nil {
		return name, Uncounted
	}
	left, _ := strconv.Atoi(m[1]) // nine digits always fit
	return name[:len(name)-len(m[0])] + m[2], Tries(left)
}

// FileName names an entry. It leaves out the tries that are done, because GRUB
// would take their dash for the start of a release and sort by it.
func FileName(stem string, left Tries) string {
	if left == Uncounted {
		return stem + Suffix
	}
	return stem + "+" + strconv.Itoa(int(left)) + Suffix
}

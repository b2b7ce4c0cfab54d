package etcmerge

import (
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
)

// No line is made up, and none that the machine has added is lost.
func FuzzFstab(f *testing.F) {
	f.Add("/dev/a / ext4\n# old\n", "/dev/a / ext4\nUUID=1 /boot/ vfat\n/dev/s none swap", "/dev/b / xfs\ntmpfs /tmp tmpfs\n")
	f.Fuzz(func(t *testing.T, old, local, next string) {
		file := func(text string) *tree.Inode { return &tree.Inode{Mode: tree.Regular | 0o644, Body: tree.Inline(text)} }
		lines := func(n *tree.Inode) []string {
			read, err := readLines(n)
			testkit.Check(t, err)
			return read
		}
		merged, err := mergeFstab(file(old), file(local), file(next))
		testkit.Check(t, err)
		got, before, ours, theirs := lines(merged), lines(file(old)), lines(file(local)), lines(file(next))
		madeUp := slices.ContainsFunc(got, func(line string) bool { return !slices.Contains(ours, line) && !slices.Contains(theirs, line) })
		lost := slices.ContainsFunc(ours, func(line string) bool { return !slices.Contains(before, line) && !slices.Contains(got, line) })
		if madeUp || lost {
			t.Fatalf("the merge is %q", got)
		}
	})
}

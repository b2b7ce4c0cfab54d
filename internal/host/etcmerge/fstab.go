package etcmerge

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/tree"
)

// fstabName is merged by line, since an install adds the boot partition to it.
// Whole, the machine's would hide every later release's.
const fstabName = "fstab"

const maxFstab = 1 << 20

func mergeableByLine(files ...*tree.Inode) bool {
	return !slices.ContainsFunc(files, func(n *tree.Inode) bool { return n != nil && (!n.IsRegular() || n.Size() > maxFstab) })
}

// readLines returns the lines of a file, or of none, without their ends.
func readLines(n *tree.Inode) (lines []string, err error) {
	if n == nil {
		return nil, nil
	}
	data, err := tree.ReadAll(n.Body)
	if err != nil {
		return nil, fmt.Errorf("read fstab: %w", err)
	}
	for line := range strings.Lines(string(data)) {
		lines = append(lines, strings.TrimSuffix(line, "\n"))
	}
	return lines, nil
}

// withLines returns a copy of n with other content.
func withLines(n *tree.Inode, lines []string) *tree.Inode {
	changed := *n
	changed.Body = tree.Inline(strings.Join(append(lines, ""), "\n"))
	return &changed
}

// MountPoint tells the lines of an fstab apart. For swap it gives the device, and
// for a comment the line itself.
func MountPoint(line string) string {
	fields := strings.Fields(line)
	switch {
	case len(fields) < 2 || strings.HasPrefix(fields[0], "#"):
		return line
	case strings.HasPrefix(fields[1], "/"):
		return path.Clean(fields[1])
	}
	return "swap " + fields[0]
}

func about(lines []string, what string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return MountPoint(line) != what })
}

// mergeFstab takes the machine's lines for the mounts that it has added, changed
// or removed, and next's for the rest.
func mergeFstab(old, local, next *tree.Inode) (*tree.Inode, error) {
	var lines [3][]string
	for i, n := range []*tree.Inode{old, local, next} {
		var err error
		if lines[i], err = readLines(n); err != nil {
			return nil, err
		}
	}
	oldLines, localLines, nextLines := lines[0], lines[1], lines[2]
	if old != nil && sameMetadata(old, local) && slices.Equal(oldLines, localLines) {
		return next, nil
	}
	if slices.Equal(oldLines, nextLines) {
		return local, nil
	}
	var merged, done []string
	for _, line := range slices.Concat(nextLines, localLines) {
		what := MountPoint(line)
		if slices.Contains(done, what) {
			continue
		}
		done = append(done, what)
		if ours := about(localLines, what); slices.Equal(ours, about(oldLines, what)) {
			merged = append(merged, about(nextLines, what)...)
		} else {
			merged = append(merged, ours...)
		}
	}
	return withLines(local, merged), nil
}

// Mounts returns the lines of a directory's fstab that mount something on one of
// the mount points.
func Mounts(etc *tree.Inode, points ...string) ([]string, error) {
	if !mergeableByLine(etc.Children[fstabName]) {
		return nil, nil
	}
	lines, err := readLines(etc.Children[fstabName])
	return slices.DeleteFunc(lines, func(line string) bool { return !slices.Contains(points, MountPoint(line)) }), err
}

// SetMounts puts lines into a directory's fstab, in place of any for their mount
// points. It reports false if that is a link or the like, which it leaves alone.
func SetMounts(etc *tree.Inode, mounts []string) (bool, error) {
	fstab := etc.Children[fstabName]
	if !mergeableByLine(fstab) {
		return false, nil
	}
	lines, err := readLines(fstab)
	if err != nil {
		return false, err
	}
	if fstab == nil {
		fstab = &tree.Inode{Mode: tree.Regular | 0o644, Mtime: etc.Mtime}
	}
	lines = slices.DeleteFunc(lines, func(line string) bool { return len(about(mounts, MountPoint(line))) > 0 })
	etc.Children[fstabName] = withLines(fstab, append(lines, mounts...))
	return true, nil
}

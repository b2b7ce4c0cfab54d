package estimate

import (
	"context"
	"fmt"
	"regexp"
	"slices"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// A Topic is something in a build that makes updates larger than they need be.
type Topic string

// The topics.
const (
	Timestamps        Topic = "timestamps"
	Initramfs         Topic = "initramfs"
	ClosedCompression Topic = "closed-compression"
)

// Advice is one change to a build that would make its updates smaller.
type Advice struct {
	Topic Topic  `json:"topic"`
	Text  string `json:"text"`
	// Files counts the files that it is about, Bytes is their size, and Example is one of them.
	Files   int    `json:"files"`
	Bytes   int64  `json:"bytes"`
	Example string `json:"example"`
}

func (a *Advice) count(path string, size int64) {
	if a.Files == 0 {
		a.Example = progress.Printable(path)
	}
	a.Files++
	a.Bytes += size
}

// initramfsPath matches where distributions keep an initramfs. The path holds the
// kernel's version, so a new kernel has a new one.
var initramfsPath = regexp.MustCompile(`^(boot/init(rd|ramfs)[^/]*-[^/]+|(usr/)?lib/modules/[^/]+/init(rd|ramfs)[^/]*)$`)

// leastClosed is the cost below which a file that cannot be seen into is not worth a word.
const leastClosed = 64 << 10

func advise(ctx context.Context, before, after *tree.Tree, costs *delta.Costs) ([]Advice, error) {
	touched, rebuilt, closed := Advice{Topic: Timestamps}, Advice{Topic: Initramfs}, Advice{Topic: ClosedCompression}
	changes, err := tree.Diff(ctx, before, after, true)
	if err != nil {
		return nil, fmt.Errorf("compare the images: %w", err)
	}
	for _, c := range changes {
		switch {
		case c.Old == nil || c.New == nil || !c.New.IsRegular():
		case slices.Equal(c.What, []string{"mtime"}):
			touched.count(c.Path, c.New.Body.Size())
		case slices.Contains(c.What, "content") && initramfsPath.MatchString(c.Path):
			rebuilt.count(c.Path, c.New.Body.Size())
		}
	}
	// A file that has an old version and still costs most of its size neither resembles that nor compresses.
	for _, f := range costs.Files {
		if f.Cost >= leastClosed && f.Cost >= f.Size*3/4 && before.Lookup(f.Path) != nil {
			closed.count(f.Path, f.Size)
		}
	}
	advice := []Advice{}
	for _, found := range []struct {
		Advice
		fault, remedy string
	}{
		{touched, "The same content has a new timestamp in", "That makes their layers new. Give the build a fixed time, " +
			"as with SOURCE_DATE_EPOCH or podman build --timestamp 0."},
		{rebuilt, "The initramfs changed although its kernel's version did not:", "Unless its programs were updated, build it reproducibly, " +
			"as with dracut --reproducible, or keep it in a layer that is not rebuilt."},
		{closed, "The dense delta sends nearly all of", "If they are compressed in a form that sheaf cannot see into, such as bzip2, brotli " +
			"or squashfs, ship them uncompressed, or as gzip, xz or zstd."},
	} {
		if found.Files > 0 {
			found.Text = fmt.Sprintf("%s %s (%s), such as %s. %s", found.fault, progress.Count(found.Files, "file"), progress.Bytes(found.Bytes), found.Example, found.remedy)
			advice = append(advice, found.Advice)
		}
	}
	return advice, nil
}

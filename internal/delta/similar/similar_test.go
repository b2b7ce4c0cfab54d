package similar_test

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/delta/similar"
)

func content(seed, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(b)
	return b
}

func file(data []byte, names ...string) similar.File {
	return similar.File{Names: names, Sketch: similar.SketchOf(data)}
}

func chosen(x *similar.Index, target similar.File, limits similar.Limits) []int {
	var files []int
	for _, c := range x.Choose(target, limits) {
		files = append(files, c.File)
	}
	return files
}

func TestChooseByName(t *testing.T) {
	names := [][]string{
		{"usr/lib/modules/6.1.0-9-amd64/fs/ext4.ko"},
		{"usr/lib/modules/6.1.0-9-amd64/fs/xfs.ko"},
		{"usr/lib/libssl.so.1.1"},
		{"sysroot/ostree/repo/objects/8a/5d01234567.file", "usr/bin/bash"},
		{"bin/ls"},
		{"opt/app/main.0a1b2c3d4e.js"},
		{"usr/lib/python3.11/os.py"},
		{"usr/lib/other/os.py"},
	}
	var files []similar.File
	for i, n := range names {
		files = append(files, file(content(i, 4000), n...))
	}
	x := similar.NewIndex(files)
	for _, test := range []struct {
		names []string
		want  []int
	}{
		{[]string{"usr/lib/modules/6.12.3+1-amd64/fs/xfs.ko"}, []int{1}},
		{[]string{"usr/lib/modules/6.12.3+1-amd64/fs/ext4.ko.xz"}, []int{0}},
		{[]string{"usr/lib/libssl.so.3"}, []int{2}},
		{[]string{"sysroot/ostree/repo/objects/ff/9901234567.file", "usr/bin/bash"}, []int{3}},
		{[]string{"usr/bin/ls"}, []int{4}},
		{[]string{"opt/app/main.ffe0a9b8c7.js"}, []int{5}},
		{[]string{"usr/lib/python3.13/os.py"}, []int{6}},
		{[]string{"etc/unrelated", ""}, nil},
	} {
		if got := chosen(x, file(content(99, 4000), test.names...), similar.Limits{}); !slices.Equal(got, test.want) {
			t.Errorf("%q: got %v, want %v", test.names, got, test.want)
		}
	}
}

func TestChooseByContent(t *testing.T) {
	a, b, c := content(1, 90000), content(2, 30000), content(3, 3000)
	x := similar.NewIndex([]similar.File{file(c), file(content(4, 50000)), file(b), file(a), file(a)})
	target := file(slices.Concat(b, content(5, 999), a, c), "bundle")
	for name, test := range map[string]struct {
		limits similar.Limits
		want   []int
	}{
		"each part once": {similar.Limits{}, []int{3, 2, 0}},
		"few sources":    {similar.Limits{Sources: 2}, []int{3, 2}},
		"few bytes":      {similar.Limits{Bytes: 100000}, []int{3, 0}},
		"not allowed":    {similar.Limits{Allow: func(f int) bool { return f != 3 }}, []int{4, 2, 0}},
	} {
		if got := chosen(x, target, test.limits); !slices.Equal(got, test.want) {
			t.Errorf("%s: got %v, want %v", name, got, test.want)
		}
	}
}

func TestSketchIgnoresWriteSizes(t *testing.T) {
	data := content(1, 20000)
	s := similar.NewSketcher(int64(len(data)))
	for piece := range slices.Chunk(data, 7) {
		_, _ = s.Write(piece)
	}
	if !reflect.DeepEqual(s.Sketch(), similar.SketchOf(data)) {
		t.Error("sketches differ")
	}
}

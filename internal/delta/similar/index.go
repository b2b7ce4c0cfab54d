package similar

import "slices"

// A File is a source or a target.
type File struct {
	// Names are all the file's paths, hardlinks included. There may be none.
	Names  []string
	Sketch Sketch
}

// An Index holds the files that may serve as sources. It is safe for
// concurrent use.
type Index struct {
	files    []File
	named    [kinships]map[string][]namedFile
	postings []uint64 // feature<<32 | file, sorted
}

type namedFile struct {
	file int
	name string
}

// NewIndex indexes files. Choices refer to them by position.
func NewIndex(files []File) *Index {
	x := &Index{files: files}
	for k := range x.named {
		x.named[k] = make(map[string][]namedFile, len(files))
	}
	total := 0
	for _, f := range files {
		total += len(f.Sketch.features)
	}
	x.postings = make([]uint64, 0, total)
	for i, f := range files {
		for _, feature := range f.Sketch.features {
			x.postings = append(x.postings, uint64(feature)<<32|uint64(i))
		}
		for _, name := range f.Names {
			for k, key := range nameKeys(name) {
				x.named[k][key] = append(x.named[k][key], namedFile{i, name})
			}
		}
	}
	slices.Sort(x.postings)
	return x
}

// holders returns the postings of one feature.
func (x *Index) holders(feature uint32) []uint64 {
	from, _ := slices.BinarySearch(x.postings, uint64(feature)<<32)
	to := from
	for to < len(x.postings) && to-from <= commonFeature && uint32(x.postings[to]>>32) == feature {
		to++
	}
	return x.postings[from:to]
}

// Package catalog owns the encoder's knowledge of two images: every file, opened
// recursively into archive members and the plain bytes of compressed streams,
// and indexed by content and by name. Nothing here is part of the format.
package catalog

import (
	"crypto/sha256"

	"github.com/sheaf/sheaf/internal/delta/similar"
	"github.com/sheaf/sheaf/internal/format/lz"
)

// A Unit is a file, a member of another unit, or the plain bytes of one.
type Unit struct {
	File   *File
	Parent *Unit // nil for a file
	Offset int64 // of a member in its parent
	Size   int64
	Names  []string
	Hash   [sha256.Size]byte
	Sum    uint32 // as an excerpt has it

	Members []*Unit
	// Plain is set if the unit is one stream of Family, with that many Tokens.
	Plain  *Unit
	Family lz.Family
	Tokens int
	// Closed says that the unit holds a stream that was too large to open.
	Closed bool

	sketch similar.Sketch
}

// IsPlain reports whether u is what its parent unpacks to.
func (u *Unit) IsPlain() bool { return u.Parent != nil && u.Parent.Plain == u }

// isWholeFile reports whether u is its file, or all that the file unpacks to.
func (u *Unit) isWholeFile() bool {
	for u.IsPlain() {
		u = u.Parent
	}
	return u.Parent == nil
}

// Place returns the offset of u in its file, unless it lies inside a stream.
func (u *Unit) Place() (offset int64, ok bool) {
	for ; u != nil; u = u.Parent {
		if u.IsPlain() {
			return 0, false
		}
		offset += u.Offset
	}
	return offset, true
}

// Walk calls visit for u and, where it returns true, for the units within.
func (u *Unit) Walk(visit func(*Unit) bool) {
	if !visit(u) {
		return
	}
	if u.Plain != nil {
		u.Plain.Walk(visit)
	}
	for _, m := range u.Members {
		m.Walk(visit)
	}
}

// A File is a regular file of either image.
type File struct {
	Unit
	// Path is set for a file of the old image. A new one is at Start in a Layer.
	Path  string
	Layer int
	Start int64
}

// Old reports whether f is in the old image.
func (f *File) Old() bool { return f.Path != "" }

// Before reports whether a receiver has f by the time that it rebuilds g.
func (f *File) Before(g *File) bool {
	return f.Old() || f.Layer < g.Layer || f.Layer == g.Layer && f.Start < g.Start
}

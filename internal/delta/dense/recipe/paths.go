package recipe

import (
	"bytes"
	"path"
	"strings"

	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// The ways to code the path of a source.
const (
	ownName = iota
	renamed // as the last ones were
	lastPath
	spelled
)

// pathSort tells paths from the fields of tar headers, which share their model.
const pathSort = 255

// pathModel predicts a source's path from the entry's name.
type pathModel struct {
	text *cm.Text
	way  int
	ways [4][4]rangecode.Prob
	last string
	// How the start of the directory and the end of the base name last differed.
	dir, base replacement
}

type replacement struct{ from, to string }

func (m *pathModel) code(c *rangecode.Coder, source, name string) string {
	guesses := [spelled]string{ownName: name, renamed: m.rename(name), lastPath: m.last}
	way := ownName
	for way < spelled && guesses[way] != source {
		way++
	}
	if m.way = c.Tree(m.ways[m.way][:], way); m.way < spelled {
		m.last = guesses[m.way]
		return m.last
	}
	field := make([]byte, MaxPath)
	copy(field, source)
	m.text.Code(c, field, []byte(guesses[renamed]), pathSort)
	m.last = string(bytes.TrimRight(field, "\x00"))
	m.learn(name, m.last)
	return m.last
}

func (m *pathModel) rename(name string) string {
	dir, base := path.Split(name)
	if rest, ok := strings.CutPrefix(dir, m.dir.from); ok {
		dir = m.dir.to + rest
	}
	if rest, ok := strings.CutSuffix(base, m.base.from); ok {
		base = rest + m.base.to
	}
	return dir + base
}

// learn takes note of a source whose base name starts like the entry's.
func (m *pathModel) learn(name, source string) {
	dir, base := path.Split(name)
	sourceDir, sourceBase := path.Split(source)
	stem, _, _ := strings.Cut(base, ".")
	if sourceStem, _, _ := strings.Cut(sourceBase, "."); stem != sourceStem {
		return
	}
	m.base = replacement{base[len(stem):], sourceBase[len(stem):]}
	for dir != "" && sourceDir != "" {
		up, leaf := path.Split(dir[:len(dir)-1])
		sourceUp, sourceLeaf := path.Split(sourceDir[:len(sourceDir)-1])
		if leaf != sourceLeaf {
			break
		}
		dir, sourceDir = up, sourceUp
	}
	m.dir = replacement{dir, sourceDir}
}

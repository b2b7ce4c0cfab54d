package frame

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"

	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/family"
	"github.com/sheaf/sheaf/internal/memory"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Sum continues the checksum by which an excerpt tells that its file is intact.
func Sum(sum uint32, p []byte) uint32 { return crc32.Update(sum, castagnoli, p) }

// A SourceError says that a file of the old image is not what the delta was made from.
type SourceError struct{ Path, Problem string }

func (e *SourceError) Error() string {
	return fmt.Sprintf("the old image's file %q %s; repair that image or fetch the new one whole", e.Path, e.Problem)
}

// Loaded is the content of an excerpt.
type Loaded struct {
	Data   []byte
	Stream *lz.Stream // if its parse was asked for
}

// Load loads v. scope holds the excerpts at hand.
func (in Inputs) Load(ctx context.Context, v *recipe.Excerpt, scope []Loaded) (Loaded, error) {
	var data []byte
	if v.Origin == recipe.Outer {
		data = scope[v.Index].Data[v.Offset : v.Offset+v.Len]
	} else {
		data = memory.Make[byte](in.Arena, int(v.Len))
		if err := in.read(ctx, v, data, io.Discard); err != nil {
			return Loaded{}, err
		}
	}
	if v.Family == lz.None {
		return Loaded{Data: data}, nil
	}
	s, _, err := family.Open(v.Family, data, lz.Options{MaxPlain: v.Plain, MaxTokens: v.Tokens, Reserve: true, PlainOnly: v.Tokens == 0, Arena: in.Arena})
	switch {
	case err != nil:
		return Loaded{}, recipe.Damaged("%v", err)
	case len(s.Plain) != v.Plain:
		return Loaded{}, recipe.Damaged("a source unpacks to the wrong size")
	case v.Tokens == 0:
		return Loaded{Data: s.Plain}, nil
	}
	return Loaded{s.Plain, s}, nil
}

const copyBuffer = 256 << 10

// read passes the range of v to w through buf, and checks it. If buf has the
// size of the range, it is left holding it.
func (in Inputs) read(ctx context.Context, v *recipe.Excerpt, buf []byte, w io.Writer) error {
	var r io.ReaderAt
	if v.Origin == recipe.New {
		if v.Index >= len(in.Frames) {
			return recipe.Damaged("a source in an unlisted frame")
		}
		r = in.Frames[v.Index]
	} else {
		f, err := in.Files.Open(v.Path)
		if errors.Is(err, fs.ErrNotExist) {
			return &SourceError{v.Path, "is missing"}
		} else if err != nil {
			return fmt.Errorf("open old file %q: %w", v.Path, err)
		}
		defer f.Close()
		r = f
	}
	var sum uint32
	for done := int64(0); done < v.Len; {
		piece := buf[:min(int64(len(buf)), v.Len-done)]
		switch n, err := r.ReadAt(piece, v.Offset+done); {
		case n == len(piece):
		case !errors.Is(err, io.EOF):
			return fmt.Errorf("read source %q: %w", v.Path, err)
		case v.Origin == recipe.New:
			return recipe.Damaged("a source that is not rebuilt yet")
		default:
			return &SourceError{v.Path, "is too short"}
		}
		if _, err := w.Write(piece); err != nil {
			return err
		}
		if sum, done = Sum(sum, piece), done+int64(len(piece)); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	if v.Origin == recipe.Old && sum != v.Sum {
		return &SourceError{v.Path, "has other contents than the delta expects"}
	}
	return nil
}

package refs

import (
	"bytes"
	"hash/crc32"
)

// Mask returns data with each reference replaced by something that stays the
// same when things move, so that a matcher sees only real changes. It returns
// data itself if there are no references. It is no part of the format.
func (l *Layout) Mask(data []byte) []byte {
	if len(l.Refs) == 0 {
		return data
	}
	masked := bytes.Clone(data)
	var previous [Kinds]uint32
	for _, r := range l.Refs {
		w, stable := r.Get(data[r.Pos:]), uint32(0)
		switch r.Kind {
		case Name:
			if !l.partial {
				stable = crc32.ChecksumIEEE(cString(data, r.Key))
			}
		case Step, Place, Addend, Relative, Pointer, Offset:
			// In a sorted table, the distance from the last target is stable.
			key := r.Key
			if r.Kind == Step {
				key = min(w, -w)
			}
			if gap := key - previous[r.Kind]; gap < nearest {
				stable = gap
			}
			previous[r.Kind] = key
		case Rank:
			if gap := w - previous[Rank] + 64; gap < 128 {
				stable = gap
			}
			previous[Rank] = w
		case Branch:
			stable = w &^ branchMask
		case Page:
			stable = w & 0x9f00001f
		case PageByte:
			stable = w &^ (0xfff << 10)
		default:
		}
		r.Put(masked[r.Pos:], stable)
	}
	// A symbol is known by its masked name, type and section.
	for _, r := range l.Refs {
		if r.Kind == Symbol {
			r.Put(masked[r.Pos:], word(masked, int(r.Key))+word(masked, int(r.Key)+4))
		}
	}
	return masked
}

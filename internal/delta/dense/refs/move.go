package refs

// Moved returns what the word w of r becomes when its target moves by shift and
// the word itself by own.
func (r Ref) Moved(w uint32, shift, own int32) uint32 {
	switch r.Kind {
	case Call, Jump, Operand, Relative:
		return w + uint32(shift-own)
	case Symbol:
		return w + uint32(shift/recordSize)
	case Branch:
		return w&^branchMask | (w+uint32((shift-own)>>2))&branchMask
	case Page:
		pages := uint32(pagesOf(w) + crossed(r.Key, shift) - crossed(r.Pos, own))
		return w&0x9f00001f | pages&3<<29 | pages>>2&(1<<19-1)<<5
	case PageByte:
		scale, _ := pageByteScale(w)
		return w&^(0xfff<<10) | (w>>10<<scale+uint32(shift))%pageSize>>scale<<10
	default:
		return w + uint32(shift)
	}
}

// Shift reverses Moved: it returns how far the target moved if w became now.
// Where the word holds only part of an address, the rest is taken from about.
func (r Ref) Shift(w, now uint32, own, about int32) int32 {
	switch r.Kind {
	case Call, Jump, Operand, Relative:
		return int32(now-w) + own
	case Symbol:
		return int32(now-w) * recordSize
	case Branch:
		return int32(now-w)<<6>>4 + own
	case Page:
		return about + (pagesOf(now)-pagesOf(r.Moved(w, about, own)))*pageSize
	case PageByte:
		scale, _ := pageByteScale(w)
		return about + (int32(now>>10-w>>10)<<scale-about)<<20>>20
	default:
		return int32(now - w)
	}
}

// crossed is the number of page boundaries passed in moving from offset by shift.
func crossed(offset uint32, shift int32) int32 { return (int32(offset%pageSize) + shift) >> 12 }

package deflate

import "github.com/sheaf/sheaf/internal/format/lz"

// Write returns the raw stream that s was opened from, if it is at most limit.
func Write(s *lz.Stream, limit int) ([]byte, error) {
	cur, err := lz.NewCursor(s, lz.Deflate)
	if err != nil {
		return nil, err
	}
	dst, err := writeBlocks(lz.Output(s, limit), cur, s.Plain, limit)
	if err != nil {
		return nil, err
	}
	return cur.Finish(dst, limit)
}

func checkTokens(tokens []lz.Token) error {
	for _, t := range tokens {
		if t.Len() < minMatch || t.Len() > maxMatch || t.Dist-1 >= maxDistance {
			return lz.Invalid("deflate cannot hold the match at byte %d", t.Pos)
		}
	}
	return nil
}

func writeBlocks(dst []byte, cur *lz.Cursor, plain []byte, limit int) ([]byte, error) {
	if err := checkTokens(cur.Tokens); err != nil {
		return nil, err
	}
	w := &lz.BitWriter{Out: dst}
	for last := false; !last && cur.Going(w.Out, limit); {
		kind, size := cur.Int(2*blockDynamic+1), cur.Left()
		w.Put(uint32(kind), 3)
		if last = kind&1 != 0; !last {
			size = sizeOf(cur, cur.Int(size))
		}
		if kind>>1 != blockStored {
			if err := writeCoded(w, &cur.Reader, plain, cur.Block(size), kind>>1 == blockDynamic); err != nil {
				return nil, err
			}
			continue
		}
		writeStored(w, cur, plain, size)
	}
	return w.Align(cur.Byte()), cur.Err
}

func writeStored(w *lz.BitWriter, cur *lz.Cursor, plain []byte, size int) {
	if size > maxStored {
		cur.Fail("stored block too long")
		return
	}
	b := cur.Stored(size)
	w.Out = lz.AppendUint(w.Align(cur.Byte()), uint64(size)|uint64(^size)<<16, 4)
	w.Out = append(w.Out, plain[b.Start:b.End]...)
}

// sizeOf is the number of plain bytes in the next so many literals and matches.
func sizeOf(cur *lz.Cursor, symbols int) int {
	end := cur.Pos + symbols
	for _, t := range cur.Tokens {
		if int(t.Pos) >= end {
			break
		}
		end += t.Len() - 1
	}
	return end - cur.Pos
}

func writeCoded(w *lz.BitWriter, r *lz.Reader, plain []byte, b lz.Block, dynamic bool) error {
	lengths := &fixedLengths
	if dynamic {
		var h header
		histogram := histogramOf(plain, b)
		if err := h.unframe(w, r, histogram); err != nil {
			return err
		}
		lengths = &h.lengths
		for s, n := range histogram {
			if n > 0 && lengths[s] == 0 {
				return lz.Invalid("symbol without a code")
			}
		}
	}
	return writeSymbols(w, lengths, plain, b, true)
}

// writeSymbols writes the literals and matches of b, and the end of the block if closed.
func writeSymbols(w *lz.BitWriter, lengths *alphabets, plain []byte, b lz.Block, closed bool) error {
	var codes [len(lengths)]code
	if err := assign(codes[:litSymbols], lengths.lit()); err != nil {
		return err
	}
	if err := assign(codes[litSymbols:], lengths.dist()); err != nil {
		return err
	}
	put := func(symbol, v uint32, extra uint) {
		c := codes[symbol]
		w.Put(uint32(c.value)|v&(1<<(extra&31)-1)<<(c.bits&31), uint(c.bits)+extra)
	}
	literals := func(p []byte) {
		for _, c := range p {
			w.Put(uint32(codes[c].value), uint(codes[c].bits))
		}
	}
	pos := b.Start
	for _, t := range b.Tokens {
		literals(plain[pos:t.Pos])
		symbol, extra := lengthSymbol(t)
		put(symbol, uint32(t.Len()-minMatch), extra)
		symbol, extra = split(t.Dist-1, distanceScheme)
		put(litSymbols+symbol, t.Dist-1, extra)
		pos = t.End()
	}
	literals(plain[pos:b.End])
	if closed {
		put(endOfBlock, 0, 0)
	}
	return nil
}

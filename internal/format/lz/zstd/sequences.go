package zstd

import "github.com/sheaf/sheaf/internal/format/lz"

// sequence is a run of literals and a match, as the fields' values and symbols.
type sequence struct {
	values  [fields]uint32
	symbols [fields]uint8
}

const longCount = 0x7f00

func appendCount(dst []byte, n int) []byte {
	switch {
	case n < 128:
		return append(dst, byte(n))
	case n < longCount:
		return append(dst, byte(n>>8+128), byte(n))
	}
	return lz.AppendUint(append(dst, 255), uint64(n-longCount), 2)
}

func readCount(r *lz.Reader) int {
	n := int(r.Byte())
	switch {
	case n == 255:
		n = int(r.Uint(2)) + longCount
	case n >= 128:
		if n = (n-128)<<8 + int(r.Byte()); n < 128 {
			r.Fail("padded count of sequences")
		}
	}
	if n > maxBlock/minMatch {
		r.Fail("too many sequences")
	}
	return n
}

// openSequences decodes the rest of a block into c.sequences and frames it.
func (c *coder) openSequences(out *lz.Builder, r *lz.Reader) error {
	count := readCount(r)
	if count == 0 && len(r.Rest) > 0 {
		r.Fail("bytes after the end of a block")
	}
	if c.sequences = c.sequences[:0]; count == 0 || r.Err != nil {
		return r.Err
	}
	modes := r.Byte()
	given, err := c.openTables(r, modes)
	if err != nil {
		return err
	}
	c.sequences = append(c.sequences, make([]sequence, count)...)
	last, err := c.decodeSequences(r.Rest)
	if err != nil || out.PlainOnly() {
		return err
	}
	out.Frame(modes)
	for field, d := range given {
		if modeOf(modes, field) == modeDescribed {
			c.frameTable(out, field, d)
		}
	}
	for field, state := range last {
		out.FrameInt(c.tables[field].rank(state))
	}
	return nil
}

// decodeSequences fills c.sequences and returns the last states.
func (c *coder) decodeSequences(stream []byte) (states [fields]uint32, err error) {
	t := &c.tape
	pos, err := t.load(stream)
	if err != nil {
		return states, err
	}
	for field := range states {
		states[field], pos = t.get(pos, c.tables[field].log)
	}
	value := func(field int, at cell) (v uint32) {
		a := alphabets[field]
		v, pos = t.get(pos, a.extra[at.symbol%maxSymbols])
		return v + a.base[at.symbol%maxSymbols]
	}
	next := func(at cell) (v uint32) {
		v, pos = t.get(pos, at.bits)
		return v + uint32(at.next)
	}
	for i := range c.sequences {
		l := c.tables[litLen].cells[states[litLen]%maxStates]
		o := c.tables[offset].cells[states[offset]%maxStates]
		m := c.tables[matchLen].cells[states[matchLen]%maxStates]
		s := &c.sequences[i]
		s.symbols[litLen], s.symbols[offset], s.symbols[matchLen] = l.symbol, o.symbol, m.symbol
		s.values[offset] = value(offset, o)
		s.values[matchLen] = value(matchLen, m)
		s.values[litLen] = value(litLen, l)
		if i < len(c.sequences)-1 {
			states[litLen] = next(l)
			states[matchLen] = next(m)
			states[offset] = next(o)
		}
	}
	if pos != origin {
		return states, lz.Invalid("bad end of sequences")
	}
	return states, nil
}

// writeSequences appends the section for c.sequences.
func (c *coder) writeSequences(dst []byte, r *lz.Reader) ([]byte, error) {
	if dst = appendCount(dst, len(c.sequences)); len(c.sequences) == 0 {
		return dst, nil
	}
	modes := r.Byte()
	dst = append(dst, modes)
	for field := range fields {
		var err error
		if dst, err = c.writeTable(dst, r, field, modeOf(modes, field)); err != nil {
			return nil, err
		}
	}
	c.hasTables = true
	var states [fields]uint32
	for field, symbol := range c.sequences[len(c.sequences)-1].symbols {
		t := &c.tables[field]
		states[field] = t.state(symbol, r.Int(int(t.count[symbol])-1))
	}
	return c.encodeSequences(dst, states), r.Err
}

// encodeSequences writes backwards from the last states what decodeSequences reads.
func (c *coder) encodeSequences(dst []byte, states [fields]uint32) []byte {
	w := lz.BitWriter{Out: dst}
	for i := len(c.sequences) - 1; i >= 0; i-- {
		s := &c.sequences[i]
		if i < len(c.sequences)-1 {
			o, ov, on := c.tables[offset].back(states[offset], s.symbols[offset])
			m, mv, mn := c.tables[matchLen].back(states[matchLen], s.symbols[matchLen])
			l, lv, ln := c.tables[litLen].back(states[litLen], s.symbols[litLen])
			w.Put(ov|(mv|lv<<(mn&15))<<(on&15), on+mn+ln)
			states[litLen], states[offset], states[matchLen] = l, o, m
		}
		extra := func(field int) (uint32, uint) {
			a, symbol := alphabets[field], s.symbols[field]%maxSymbols
			return s.values[field] - a.base[symbol], uint(a.extra[symbol])
		}
		lv, ln := extra(litLen)
		mv, mn := extra(matchLen)
		w.Put(lv|mv<<(ln&31), ln+mn)
		w.Put(extra(offset))
	}
	for field := fields - 1; field >= 0; field-- {
		w.Put(states[field], uint(c.tables[field].log))
	}
	return closeStream(&w)
}

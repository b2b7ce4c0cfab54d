package xz

import "github.com/sheaf/sheaf/internal/format/lz"

// A batch is what the assembly works on, until it has batchSize matches or reaches the end.
type batch struct {
	in                *input
	packed            int // the bytes of in that count
	width, code, read uint32
	dict              *byte
	pos, end          int // in dict
	count             int
	matches           [batchSize]decoded
}

const batchSize = 128

type decoded struct{ pos, length, dist, alt uint32 }

// periods holds the least multiple of each short distance that is at least 16.
var periods = [16]uint8{0, 16, 16, 18, 16, 20, 18, 21, 16, 18, 20, 22, 24, 26, 28, 30} //nolint:unused // by the assembly

// decodeSymbolsFast reports false for a match that is impossible or passes the end.
//
//go:noescape
func decodeSymbolsFast(m *model, b *batch) bool

// decodeSymbols gives the results of decodeSymbolsPortable in three quarters of the time.
func (m *model) decodeSymbols(r rangeDecoder, in *input, packed int, out *lz.Builder, end int) (rangeDecoder, error) {
	b := batch{
		in: in, packed: packed, width: r.width, code: r.code, read: r.pos,
		dict: &out.Plain[:end+1][out.Floor], pos: len(out.Plain) - out.Floor, end: end - out.Floor,
	}
	for b.pos < b.end {
		if !decodeSymbolsFast(m, &b) {
			return r, lz.Invalid("impossible match after byte %d", len(out.Plain))
		}
		out.Plain = out.Plain[:out.Floor+b.pos]
		for _, d := range b.matches[:b.count] {
			if err := out.Note(lz.NewToken(out.Floor+int(d.pos), int(d.length), int(d.dist), int(d.alt))); err != nil {
				return r, err
			}
		}
	}
	return rangeDecoder{b.width, b.code, b.read}, nil
}

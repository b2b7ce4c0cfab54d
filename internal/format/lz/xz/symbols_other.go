//go:build !amd64

package xz

import "github.com/sheaf/sheaf/internal/format/lz"

func (m *model) decodeSymbols(r rangeDecoder, in *input, _ int, out *lz.Builder, end int) (rangeDecoder, error) {
	return m.decodeSymbolsPortable(r, in, out, end)
}

func (m *model) encodeSymbols(r rangeEncoder, out *output, text []byte, floor int, b lz.Block) (rangeEncoder, error) {
	return m.encodeSymbolsPortable(r, out, text, floor, b)
}

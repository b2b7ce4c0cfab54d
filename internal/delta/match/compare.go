package match

import "math/bits"

// CommonPrefix returns how many leading bytes of a and b are equal.
func CommonPrefix(a, b []byte) int {
	limit, n := min(len(a), len(b)), 0
	for ; n+8 <= limit; n += 8 {
		if x := load(a[n:]) ^ load(b[n:]); x != 0 {
			return n + bits.TrailingZeros64(x)/8
		}
	}
	for n < limit && a[n] == b[n] {
		n++
	}
	return n
}

// lookahead is the stretch over which diagonals are compared before one is tried.
const lookahead = 32

// agreement counts the equal bytes among the first lookahead of a and b.
func agreement(a, b []byte) int {
	if len(a) < lookahead || len(b) < lookahead {
		n := 0
		for i := range min(len(a), len(b)) {
			n += count(a[i] == b[i])
		}
		return n
	}
	const low = 0x7f7f7f7f7f7f7f7f
	a, b = a[:lookahead], b[:lookahead]
	n := lookahead
	for i := 0; i < lookahead; i += 8 {
		x := load(a[i:]) ^ load(b[i:])
		n -= bits.OnesCount64((x&low + low | x) &^ low)
	}
	return n
}

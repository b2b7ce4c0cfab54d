package predictor

import (
	"encoding/binary"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// Methods of finding matches. The values are part of the format.
const (
	MethodNone = iota
	MethodLazy
	MethodWeighing
	MethodPairs
	MethodSingle
	MethodGoDouble // this and the later ones are for zstd
	MethodLibDouble
	MethodPricing
	MethodSearching
	methods
)

// Hashes of the chains of deflate encoders.
const (
	HashZlib = iota
	HashGo
	HashLibdeflate
	HashZlibNG
	HashMiniz
	hashes
)

// Flags of a profile.
const (
	// Restarts makes the finder forget everything before each run.
	Restarts = 1 << iota
	// Replays makes it go through the history as if that were a run.
	Replays
	// SkipsFirst keeps the first position out of the chains.
	SkipsFirst
	// LinksLast keeps the last position of every match in them.
	LinksLast
	// CountsThrees spends a search's tries in threes, as miniz does.
	CountsThrees
	// Absorbs lets a match give way to the next, as zlib-ng does.
	Absorbs
	// Thorough selects the later or higher variant of a method.
	Thorough
	// Wraps selects libzstd as a stream on one thread, whose buffer wraps around.
	Wraps
	flagsEnd
)

// Profile says how an encoder finds its matches. Any profile can code any
// tokens, and the closer it is, the fewer bytes it takes.
type Profile struct {
	Method, Flags int
	// Window is the greatest distance.
	Window int
	// History is how many earlier bytes the finder sees when it starts afresh
	// inside a member.
	History int
	// Key and Listed describe the candidates among which a correction chooses:
	// the nearest so many positions that have the same Key bytes.
	Key, Listed int

	// The other fields serve only some methods.

	// Least is the shortest match, which is not taken from beyond Far.
	Least, Far int
	// HashBits and LongBits are the widths of the hashes.
	Hash, HashBits, LongBits int
	// Depth is how many positions a search tries, or GoodDepth if there is
	// already a Good match. A Nice one ends it.
	Depth, GoodDepth, Good, Nice int
	// Lazy is the length from which a match is never put off.
	Lazy int
	// Insert is the longest match whose inside joins the chains.
	Insert int
	// Repeats is how many of zstd's repeat codes a search tries.
	Repeats int
}

// MaxHistory bounds [Profile.History].
const MaxHistory = stride

const (
	// maxWindow is the farthest that any finder looks.
	maxWindow   = 8 << 20
	maxHashBits = 20
	maxDepth    = 4096
)

func (p *Profile) has(flag int) bool { return p.Flags&flag != 0 }

type field struct {
	value *int
	most  int
}

func (p *Profile) fields() []field {
	return []field{
		{&p.Method, methods - 1},
		{&p.Flags, flagsEnd - 1},
		{&p.Window, maxWindow},
		{&p.History, MaxHistory},
		{&p.Key, 8},
		{&p.Listed, maxListed},
		{&p.Least, 7},
		{&p.HashBits, maxHashBits},
		{&p.LongBits, maxHashBits},
		{&p.Hash, hashes - 1},
		{&p.Far, deflateWindow},
		{&p.Depth, maxDepth},
		{&p.GoodDepth, maxDepth},
		{&p.Good, maxDeflate + 1},
		{&p.Nice, maxDeflate},
		{&p.Lazy, maxDeflate},
		{&p.Insert, maxDeflate},
		{&p.Repeats, 3},
	}
}

// Append appends the number of fields up to the last that is not 0, and then those.
func (p Profile) Append(dst []byte) []byte {
	fields := p.fields()
	for len(fields) > 0 && *fields[len(fields)-1].value == 0 {
		fields = fields[:len(fields)-1]
	}
	dst = append(dst, byte(len(fields)))
	for _, f := range fields {
		dst = binary.AppendUvarint(dst, uint64(*f.value))
	}
	return dst
}

// ReadProfile reverses [Profile.Append], and fails r if the profile cannot be
// followed in the given family.
func ReadProfile(r *lz.Reader, family lz.Family) Profile {
	var p Profile
	fields := p.fields()
	for _, f := range fields[:r.Int(len(fields))] {
		*f.value = r.Int(f.most)
	}
	if !p.possible(family) {
		r.Fail("impossible profile")
	}
	return p
}

func (p *Profile) possible(family lz.Family) bool {
	switch {
	case p.Listed > 0 && p.Key < minMatch,
		family == lz.Zstd && (p.History > 0 || p.has(Restarts|Replays)),
		family != lz.Zstd && p.Window > deflateWindow,
		p.Method != MethodNone && (p.Method >= MethodGoDouble) != (family == lz.Zstd):
		return false
	}
	switch p.Method {
	case MethodLazy, MethodWeighing:
		return p.Least >= minMatch && p.HashBits >= 12 && p.Nice >= minMatch && (p.Method == MethodLazy || p.Lazy <= 2)
	case MethodGoDouble, MethodLibDouble, MethodPricing:
		return p.Least >= 4 && p.HashBits > 0 && p.LongBits > 0
	case MethodSearching:
		return p.Least >= minMatch && p.Key >= minMatch && p.Lazy <= 2 && p.Window >= maxZstdBlock
	}
	return true
}

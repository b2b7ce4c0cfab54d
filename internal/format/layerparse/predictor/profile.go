package predictor

import (
	"encoding/binary"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// Methods of finding matches. The values are part of the format.
const (
	MethodNone = iota
	MethodLazy
	MethodPairs
	MethodSingle
	MethodDouble
	methods
)

// Hashes of the chains of deflate encoders.
const (
	HashZlib = iota
	HashGo
	HashLibdeflate
	HashZlibNG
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

	// The other fields serve the methods that follow chains.

	Hash, HashBits int
	// Least is the shortest match, which is not taken from beyond Far.
	Least, Far int
	// Depth is how many positions a search tries, or a quarter of that if
	// there is already a Good match. A Nice one ends it.
	Depth, Good, Nice int
	// Lazy is the length from which a match is never put off.
	Lazy int
	// Insert is the longest match whose inside joins the chains.
	Insert int
}

// MaxHistory bounds [Profile.History].
const MaxHistory = stride

// maxWindow is the farthest that any finder looks.
const maxWindow = 8 << 20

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
		{&p.Hash, hashes - 1},
		{&p.HashBits, maxChainBits},
		{&p.Least, 8},
		{&p.Far, deflateWindow},
		{&p.Depth, 4096},
		{&p.Good, maxDeflate + 1},
		{&p.Nice, maxDeflate},
		{&p.Lazy, maxDeflate},
		{&p.Insert, maxDeflate},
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

// ReadProfile reverses [Profile.Append], and fails r if the profile cannot be followed.
func ReadProfile(r *lz.Reader) Profile {
	var p Profile
	fields := p.fields()
	for _, f := range fields[:r.Int(len(fields))] {
		*f.value = r.Int(f.most)
	}
	if p.Listed > 0 && p.Key < minMatch ||
		p.Method == MethodLazy && (p.Least < minMatch || p.HashBits < 8 || p.Window > deflateWindow) {
		r.Fail("impossible profile")
	}
	return p
}

package family_test

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/family"
	"github.com/sheaf/sheaf/internal/format/lz/lztest"
	"github.com/sheaf/sheaf/internal/testkit"
)

const fuzzLimit = 1 << 18

// Checksums are mostly off, so that mutations reach the rewrite.
var seedCommands = map[lz.Family][]string{
	lz.Deflate: {"gzip -9n", "gzip -1n"},
	lz.Gzip:    {"gzip -9n"},
	lz.XZ:      {"xz -0 -C none", "xz -C none --x86 --lzma2=dict=4KiB --block-size=999"},
	lz.Zstd:    {"zstd -1 --no-check", "zstd -16 --zstd=wlog=10 --no-check"},
	lz.LZ4:     {"lz4 --no-frame-crc", "lz4 -l"},
}

func seeds(t testing.TB, f lz.Family) (all [][]byte) {
	for _, command := range seedCommands[f] {
		for _, size := range []int{60, 2500} {
			packed := lztest.Run(t, command, lztest.Sample(9, size))
			if f == lz.Deflate {
				packed = packed[10 : len(packed)-8]
			}
			all = append(all, packed)
		}
	}
	return all
}

// checkOpen demands that whatever opens is rewritten exactly.
func checkOpen(t *testing.T, f lz.Family, src []byte) {
	s, n, err := family.Open(f, src, lz.Options{MaxPlain: fuzzLimit})
	if err != nil {
		return
	}
	if out, err := family.Write(s, n); err != nil || !bytes.Equal(out, src[:n]) {
		t.Fatalf("%v stream %x opens but is not rewritten: %v", f, src, err)
	}
}

// flatten gives the tokens of s as gap, length, distance and alt.
func flatten(s *lz.Stream) (parse []byte) {
	end := 0
	for _, t := range s.Tokens {
		for _, v := range []int{int(t.Pos) - end, t.Len(), int(t.Dist), t.Alt()} {
			parse = binary.AppendUvarint(parse, uint64(v))
		}
		end = t.End()
	}
	return parse
}

// checkWrite demands that any parse and framing give an error or bounded output.
func checkWrite(t *testing.T, f lz.Family, plain, parse, framing []byte) {
	s, end := &lz.Stream{Family: f, Plain: plain, Framing: framing}, 0
	for r := (lz.Reader{Rest: parse}); len(r.Rest) > 0; end = s.Tokens[len(s.Tokens)-1].End() {
		s.Tokens = append(s.Tokens, lz.NewToken(end+r.Int(fuzzLimit), r.Int(lz.MaxLen), r.Int(lz.MaxPlain), r.Int(lz.MaxAlt)))
	}
	before := bytes.Clone(plain)
	if out, _ := family.Write(s, 4096); len(out) > 4096 || !bytes.Equal(plain, before) {
		t.Fatalf("wrote %d bytes, or changed the plain bytes", len(out))
	}
}

func opened(t testing.TB, f lz.Family, packed []byte) *lz.Stream {
	s, _, err := family.Open(f, packed, lz.Options{MaxPlain: fuzzLimit})
	testkit.Check(t, err)
	return s
}

func TestDamage(t *testing.T) {
	for f := lz.Deflate; f.Valid(); f++ {
		rng := rand.New(rand.NewPCG(uint64(f), 0))
		damage := func(p []byte) []byte {
			if p = slices.Clone(p); len(p) > 0 {
				p[rng.IntN(1+rng.IntN(len(p)))] ^= byte(1 + rng.IntN(1<<rng.IntN(8)))
			}
			return p
		}
		for _, packed := range seeds(t, f) {
			s := opened(t, f, packed)
			for range 400 {
				checkOpen(t, f, damage(packed))
				checkWrite(t, f, s.Plain, flatten(s), damage(s.Framing))
				checkWrite(t, f, damage(s.Plain), damage(flatten(s)), s.Framing)
			}
			// Only an empty legacy LZ4 stream is the start of another.
			for n := 5; n < len(packed); n += 1 + n/50 {
				if _, _, err := family.Open(f, packed[:n], lz.Options{MaxPlain: fuzzLimit}); err == nil {
					t.Fatalf("%v stream cut to %d of %d bytes opens", f, n, len(packed))
				}
			}
		}
	}
}

func fuzzOpen(f *testing.F, fam lz.Family) {
	for _, packed := range seeds(f, fam) {
		f.Add(packed)
	}
	f.Fuzz(func(t *testing.T, src []byte) { checkOpen(t, fam, src) })
}

func fuzzWrite(f *testing.F, fam lz.Family) {
	for _, packed := range seeds(f, fam) {
		s := opened(f, fam, packed)
		f.Add(s.Plain, flatten(s), s.Framing)
	}
	f.Fuzz(func(t *testing.T, plain, parse, framing []byte) { checkWrite(t, fam, plain, parse, framing) })
}

func FuzzOpenDeflate(f *testing.F)  { fuzzOpen(f, lz.Deflate) }
func FuzzOpenGzip(f *testing.F)     { fuzzOpen(f, lz.Gzip) }
func FuzzOpenXZ(f *testing.F)       { fuzzOpen(f, lz.XZ) }
func FuzzOpenZstd(f *testing.F)     { fuzzOpen(f, lz.Zstd) }
func FuzzOpenLZ4(f *testing.F)      { fuzzOpen(f, lz.LZ4) }
func FuzzWriteDeflate(f *testing.F) { fuzzWrite(f, lz.Deflate) }
func FuzzWriteGzip(f *testing.F)    { fuzzWrite(f, lz.Gzip) }
func FuzzWriteXZ(f *testing.F)      { fuzzWrite(f, lz.XZ) }
func FuzzWriteZstd(f *testing.F)    { fuzzWrite(f, lz.Zstd) }
func FuzzWriteLZ4(f *testing.F)     { fuzzWrite(f, lz.LZ4) }

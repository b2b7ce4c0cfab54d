package layerparse

import (
	"encoding/binary"

	"github.com/sheaf/sheaf/internal/format/layerparse/predictor"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// maxRecord bounds a record. A part of nothing but unforeseen matches fits.
const maxRecord = 6 << 20

// record is what a parse says of one part.
type record struct {
	part    lz.Part
	profile predictor.Profile
	// coded holds the runs, the framing and the tokens.
	coded  []byte
	layout layoutModel
}

// allowance is how many runs and bytes of framing a record may have. Without
// it, a few bytes could decode to a great deal of work and output.
func allowance(plain, coded int) int { return min(plain/8+16*coded, lz.MaxPartFraming) }

// encode codes the part, and appends the record without its length to dst.
func (r *record) encode(dst []byte, p *predictor.Predictor) ([]byte, error) {
	c := rangecode.NewEncoder()
	if err := r.code(c, p, lz.MaxPartFraming); err != nil {
		return nil, err
	}
	// A decoder reads zeros past the end, so adding some changes nothing else.
	coded := c.Finish()
	for allowance(len(r.part.Plain), len(coded)) < max(len(r.part.Runs), len(r.part.Framing)) {
		coded = append(coded, 0)
	}
	dst = binary.AppendUvarint(dst, uint64(len(r.part.Plain)<<1|rangecode.Int(r.part.Chained)))
	dst = r.profile.Append(binary.LittleEndian.AppendUint32(dst, r.part.Check))
	dst = append(binary.AppendUvarint(dst, uint64(len(r.part.Verbatim))), r.part.Verbatim...)
	return append(dst, coded...), nil
}

// open takes the fields of a record that are not coded, and returns the number of its plain bytes.
func (r *record) open(encoded []byte, family lz.Family) (plain int, err error) {
	in := lz.Reader{Rest: encoded}
	size := in.Int(lz.MaxPartPlain<<1 | 1)
	r.part.Family, r.part.Chained = family, size&1 != 0
	r.part.Check = uint32(in.Uint(4))
	r.profile = predictor.ReadProfile(&in, family)
	r.part.Verbatim = in.Take(in.Int(lz.MaxPartVerbatim))
	if r.coded = in.Rest; r.part.Chained && family != lz.Zstd {
		in.Fail("only zstd has chained parts")
	}
	return size >> 1, in.Err
}

// decode fills in the rest of a part that has been opened and has its plain bytes.
func (r *record) decode(p *predictor.Predictor) error {
	r.part.Tokens = reserve(r.part.Tokens, len(r.part.Plain)/6) // enough for most
	return r.code(rangecode.NewDecoder(r.coded), p, allowance(len(r.part.Plain), len(r.coded)))
}

func (r *record) code(c *rangecode.Coder, p *predictor.Predictor, allowed int) error {
	if err := r.layout.code(c, &r.part, allowed); err != nil {
		return err
	}
	return p.Code(c, r.profile, &r.part)
}

// reserve empties s and makes sure of room for n elements. Parts differ a little
// in size, and the spare quarter keeps that from making garbage.
func reserve[T any](s []T, n int) []T {
	if cap(s) < n {
		return make([]T, 0, n+n/4)
	}
	return s[:0]
}

package object

import (
	"encoding/base64"
	"fmt"
	"strings"
)

// DeltaID names a static delta. From is zero for a delta from nothing.
type DeltaID struct {
	From Checksum `json:"from,omitzero"`
	To   Checksum `json:"to"`
}

// pathEncoding is base64 with the one character replaced that a file name cannot hold.
var pathEncoding = base64.NewEncoding("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+_").
	WithPadding(base64.NoPadding).Strict()

func (id DeltaID) spell(encode func(Checksum) string) string {
	if id.From.IsZero() {
		return encode(id.To)
	}
	return encode(id.From) + "-" + encode(id.To)
}

func parseDeltaID(s string, decode func(string) (Checksum, error)) (id DeltaID, err error) {
	if from, to, found := strings.Cut(s, "-"); found {
		if id.From, err = decode(from); err != nil {
			return id, err
		}
		s = to
	}
	id.To, err = decode(s)
	return id, err
}

// String returns FROM-TO, or TO alone.
func (id DeltaID) String() string { return id.spell(Checksum.String) }

// ParseDeltaID is the reverse of String.
func ParseDeltaID(s string) (DeltaID, error) { return parseDeltaID(s, ParseChecksum) }

func (id DeltaID) fanOut() string {
	s := id.spell(func(c Checksum) string { return pathEncoding.EncodeToString(c[:]) })
	return s[:2] + "/" + s[2:]
}

// Path returns the place of one of the delta's files in a repository.
func (id DeltaID) Path(file string) string { return "deltas/" + id.fanOut() + "/" + file }

// DeltaIndexPath returns the place of the list of deltas that lead to a commit.
func DeltaIndexPath(to Checksum) string {
	return "delta-indexes/" + DeltaID{To: to}.fanOut() + ".index"
}

// ParseDeltaDir reads a delta's name from the two directories below deltas/, joined.
func ParseDeltaDir(s string) (DeltaID, error) {
	return parseDeltaID(s, func(s string) (Checksum, error) {
		b, err := pathEncoding.DecodeString(s)
		if err != nil || len(b) != len(Checksum{}) {
			return Checksum{}, fmt.Errorf("%q is not a checksum in base64", s)
		}
		return Checksum(b), nil
	})
}

// ListedDelta is a static delta that a summary or delta index offers.
type ListedDelta struct {
	DeltaID
	Superblock Checksum `json:"superblock"`
}

// ListedDeltas reads the static deltas in the metadata of a summary or delta index.
func ListedDeltas(m Metadata) ([]ListedDelta, error) {
	table, ok := m.Get(KeyStaticDeltas, "a{sv}")
	if !ok {
		return nil, nil
	}
	var list []ListedDelta
	for _, item := range MetadataOf(table) {
		id, err := ParseDeltaID(item.Key)
		if err != nil {
			return nil, fmt.Errorf("static delta: %w", err)
		}
		superblock, err := ChecksumOf(item.Value)
		if err != nil {
			return nil, fmt.Errorf("static delta %s: %w", id, err)
		}
		list = append(list, ListedDelta{id, superblock})
	}
	return list, nil
}

// WithDeltas returns m with the given list of static deltas.
func (m Metadata) WithDeltas(list []ListedDelta) Metadata {
	table := make(Metadata, len(list))
	for i, d := range list {
		table[i] = Item{d.String(), d.Superblock.Value()}
	}
	return m.With(KeyStaticDeltas, table.Value())
}

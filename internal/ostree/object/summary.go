package object

import (
	"fmt"

	"github.com/sheaf/sheaf/internal/format/gvariant"
)

var (
	// SummaryType is the GVariant type of a repository's summary file.
	SummaryType    = gvariant.MustType("(a(s(taya{sv}))a{sv})")
	summaryRefType = gvariant.MustType("(s(taya{sv}))")
)

// Keys in a summary's metadata, and in that of its refs.
const (
	KeyStaticDeltas  = "ostree.static-deltas"
	KeyLastModified  = "ostree.summary.last-modified"
	KeySummaryMode   = "ostree.summary.mode"
	KeyTombstones    = "ostree.summary.tombstone-commits"
	KeyIndexedDeltas = "ostree.summary.indexed-deltas"
	KeyCollectionID  = "ostree.summary.collection-id"
	KeyCommitTime    = "ostree.commit.timestamp"
	KeyCommitVersion = "ostree.commit.version"
)

// SummaryRef is one branch in a summary.
type SummaryRef struct {
	Name       string
	CommitSize uint64
	Commit     Checksum
	Metadata   Metadata
}

// Summary lists what a repository offers, for clients that cannot list directories.
type Summary struct {
	Refs     []SummaryRef // sorted by name
	Metadata Metadata
}

// Encode serialises the summary. Unlike the rest, a commit's size is little-endian.
func (s Summary) Encode() []byte {
	refs := make([]gvariant.Value, len(s.Refs))
	for i, r := range s.Refs {
		refs[i] = gvariant.Tuple(gvariant.String(r.Name),
			gvariant.Tuple(gvariant.Uint64(r.CommitSize), r.Commit.Value(), r.Metadata.Value()))
	}
	return gvariant.Tuple(gvariant.Array(summaryRefType, refs...), s.Metadata.Value()).Data()
}

// DecodeSummary reads a summary file.
func DecodeSummary(data []byte) (Summary, error) {
	v, err := gvariant.Decode(SummaryType, data)
	if err != nil {
		return Summary{}, err
	}
	top := v.Fields()
	s := Summary{Metadata: MetadataOf(top[1])}
	for entry := range top[0].Elements() {
		pair := entry.Fields()
		f := pair[1].Fields()
		ref := SummaryRef{Name: pair[0].Str(), CommitSize: f[0].Uint(), Metadata: MetadataOf(f[2])}
		if ref.Commit, err = ChecksumOf(f[1]); err != nil {
			return Summary{}, fmt.Errorf("ref %q: %w", ref.Name, err)
		}
		s.Refs = append(s.Refs, ref)
	}
	return s, nil
}

package delta

import (
	"cmp"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// Payloads describes, once each, the blobs that it takes to rebuild those
// layers and loose blobs of the target whose digests wanted accepts. They are
// in the order in which to download them.
func (m *Manifest) Payloads(wanted func(digest.Digest) bool) []v1.Descriptor {
	var payloads []v1.Descriptor
	for _, r := range []role{roleLayer, roleLooseBlob} {
		isWanted := func(entry v1.Descriptor) bool { return wanted(digest.Digest(entry.Annotations[annotationTo])) }
		entries := m.entries(r)
		all := m.Format.Linked && slices.ContainsFunc(entries, isWanted)
		for _, entry := range entries {
			listed := slices.ContainsFunc(payloads, func(p v1.Descriptor) bool { return p.Digest == entry.Digest })
			if !listed && (all || isWanted(entry)) {
				payloads = append(payloads, entry)
			}
		}
	}
	// The store starts with the largest layers, which have the largest payloads.
	slices.SortStableFunc(payloads, func(a, b v1.Descriptor) int { return cmp.Compare(b.Size, a.Size) })
	return payloads
}

package delta

import "github.com/sheaf/sheaf/internal/delta/dense"

// The dense format has an artifact type of its own, since oci-delta would take
// a payload of unknown type for a whole layer.
func init() {
	register(Format{
		Name:         FormatDense,
		ArtifactType: "application/vnd.sheaf.delta.v1",
		MediaType:    "application/vnd.sheaf.delta.dense.v1",
		Codec:        dense.Codec{},
		Linked:       true,
	})
}

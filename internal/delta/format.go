package delta

import (
	"github.com/sheaf/sheaf/internal/delta/codec"
)

// The names of the formats, as commands and JSON spell them.
const (
	FormatOCIDelta = "oci-delta"
	FormatDense    = "dense"
)

// A Format is a kind of delta: the common envelope around one codec's payloads.
type Format struct {
	Name         string
	ArtifactType string
	MediaType    string // of the payloads
	Codec        codec.Codec
	// Linked says that payloads may refer to each other, so that none may give
	// way to the original layer even if that is smaller.
	Linked bool
}

var formats []Format

// register makes a format known. It is called from init functions.
func register(f Format) { formats = append(formats, f) }

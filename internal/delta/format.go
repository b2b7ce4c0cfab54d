package delta

import (
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense"
	"github.com/sheaf/sheaf/internal/delta/tardiff"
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

var formats = []Format{{
	Name:         FormatOCIDelta,
	ArtifactType: "application/vnd.io.github.containers.oci-delta.v1",
	MediaType:    tardiff.MediaType,
	Codec:        tardiff.Codec{},
}, {
	Name: FormatDense,
	// A type of its own, since oci-delta would take a payload of unknown type for a whole layer.
	ArtifactType: "application/vnd.sheaf.delta.v1",
	MediaType:    "application/vnd.sheaf.delta.dense.v1",
	Codec:        dense.Codec{Version: 1},
	Linked:       true,
}}

// FormatNamed returns the format with a name.
func FormatNamed(name string) (Format, error) {
	i := slices.IndexFunc(formats, func(f Format) bool { return f.Name == name })
	if i < 0 {
		return Format{}, fmt.Errorf("there is no delta format %q", name)
	}
	return formats[i], nil
}

// FormatOf returns the format with an artifact type, if it is that of a delta.
func FormatOf(artifactType string) (Format, bool) {
	i := slices.IndexFunc(formats, func(f Format) bool { return f.ArtifactType == artifactType })
	if i < 0 {
		return Format{}, false
	}
	return formats[i], true
}

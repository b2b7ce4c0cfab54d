package delta

import (
	"cmp"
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
	Name string
	// Version is that of a dense delta's payloads, and 0 for other formats.
	Version      codec.Version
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
}, denseFormat(1), denseFormat(2)}

// denseFormat gives each version types of its own. oci-delta would take a payload
// of unknown type for a whole layer, and an older sheaf must pass over a newer
// version without downloading it.
func denseFormat(version codec.Version) Format {
	return Format{
		Name: FormatDense, Version: version, Codec: dense.Codec{Version: version}, Linked: true,
		ArtifactType: fmt.Sprintf("application/vnd.sheaf.delta.v%d", version),
		MediaType:    fmt.Sprintf("application/vnd.sheaf.delta.dense.v%d", version),
	}
}

// format returns the format that the options ask for.
func (o CreateOptions) format() (Format, error) {
	name, version := cmp.Or(o.Format, FormatOCIDelta), codec.Version(0)
	if name == FormatDense {
		version = cmp.Or(o.Dense.Version, dense.LatestVersion)
	}
	i := slices.IndexFunc(formats, func(f Format) bool { return f.Name == name && f.Version == version })
	switch {
	case i >= 0:
		return formats[i], nil
	case name == FormatDense:
		return Format{}, fmt.Errorf("the dense format has no version %d", version)
	}
	return Format{}, fmt.Errorf("there is no delta format %q", name)
}

// FormatOf returns the format with an artifact type, if it is that of a delta.
func FormatOf(artifactType string) (Format, bool) {
	i := slices.IndexFunc(formats, func(f Format) bool { return f.ArtifactType == artifactType })
	if i < 0 {
		return Format{}, false
	}
	return formats[i], true
}

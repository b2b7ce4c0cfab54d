package image

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
)

// layoutMarker is the content of the oci-layout file.
const layoutMarker = `{"imageLayoutVersion":"1.0.0"}`

// Sink writes an OCI layout or archive. Nothing is visible before Commit, and
// Close without Commit leaves nothing behind. It is not safe for concurrent use.
type Sink interface {
	// HasBlob reports whether PutBlob can be spared.
	HasBlob(desc v1.Descriptor) bool
	// PutBlob adds a blob, which it verifies. Adding one again does nothing. An
	// archive needs the size to be known.
	PutBlob(desc v1.Descriptor, r io.Reader) error
	// Commit lists manifests that have been put, and makes the result durable.
	Commit(entries ...v1.Descriptor) error
	io.Closer
}

// NewSink starts writing to a layout, an archive, or with NoTransport an OCI
// archive. The path "-" is standard output. An archive replaces what is there;
// a layout is added to. The caller puts ref.Name into the entry.
func NewSink(ctx context.Context, ref Ref) (Sink, error) {
	switch ref.Transport {
	case OCILayout:
		return newLayoutSink(ctx, ref.Location)
	case NoTransport, OCIArchive, DockerArchive:
		out, err := disk.NewOutput(ref.Location)
		if err != nil {
			return nil, err
		}
		return newArchiveSink(out), nil
	}
	return nil, fmt.Errorf("cannot write to %s: give a path, oci:, oci-archive: or docker-archive:", ref) //nolint:revive,staticcheck // the colon is part of a prefix
}

// CheckRoom fails unless size more bytes at dest leave the reserve free. A stream always has room.
func CheckRoom(dest Ref, size int64, limits Scratch) error {
	if limits.Dir = disk.OutputDir(dest.Location, ""); limits.Dir == "" {
		return nil
	}
	limits.Dir = disk.Nearest(limits.Dir)
	return limits.Guard().Need(size)
}

// reservingSink refuses a blob that would eat into the reserve.
type reservingSink struct {
	Sink
	dest   Ref
	limits Scratch
}

func (s reservingSink) PutBlob(desc v1.Descriptor, r io.Reader) error {
	if err := CheckRoom(s.dest, desc.Size, s.limits); err != nil {
		return err
	}
	return s.Sink.PutBlob(desc, r)
}

// PutBytes adds a blob that is in memory.
func PutBytes(sink Sink, desc v1.Descriptor, data []byte) error {
	return sink.PutBlob(desc, bytes.NewReader(data))
}

// PutArtifact adds an artifact's blobs and manifest.
func PutArtifact(sink Sink, a Artifact) error {
	parts, err := a.Parts()
	if err != nil {
		return err
	}
	for _, part := range parts {
		if err := PutBytes(sink, part, a.Blobs[part.Digest]); err != nil {
			return err
		}
	}
	return PutBytes(sink, a.Descriptor, a.Raw)
}

// MarshalIndex returns the index.json that lists entries.
func MarshalIndex(entries []v1.Descriptor) []byte {
	raw, _ := json.Marshal(v1.Index{ // these types always marshal
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageIndex,
		Manifests: append([]v1.Descriptor{}, entries...),
	})
	return append(raw, '\n')
}

// MarkLayout writes the file that makes dir an OCI layout.
func MarkLayout(dir string) error {
	return disk.WriteFile(dir+"/"+v1.ImageLayoutFile, []byte(layoutMarker), 0o644)
}

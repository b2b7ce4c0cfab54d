package registrytest

import (
	"encoding/json"
	"maps"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/testkit"
)

// Disguises maps words of the error that a disguised delta must meet to the
// roles to replace in it.
var Disguises = map[string][]string{
	"not that of its target": nil,
	"config":                 {"image-manifest"},
	"diff_id":                {"image-manifest", "image-config"},
}

// Disguise makes a delta that leads to other claim that it leads to genuine.
// Its entries with the given roles are replaced by the genuine ones.
func Disguise(t testkit.Fataler, rawDelta []byte, content testkit.Blobs, other, genuine testkit.Built, roles []string) testkit.Built {
	t.Helper()
	const prefix = "io.github.containers.delta."
	text := string(rawDelta)
	for i, l := range other.Manifest.Layers {
		text = strings.ReplaceAll(text, `.to":"`+l.Digest.String(), `.to":"`+genuine.Manifest.Layers[i].Digest.String())
	}
	var m v1.Manifest
	testkit.Check(t, json.Unmarshal([]byte(text), &m))
	m.Subject, m.Annotations[prefix+"target"] = &genuine.Descriptor, genuine.Descriptor.Digest.String()
	parts := map[string]v1.Descriptor{"image-manifest": genuine.Descriptor, "image-config": genuine.Manifest.Config}
	for _, role := range roles {
		for i, entry := range m.Layers {
			if entry.Annotations[prefix+"content"] == role {
				m.Layers[i].Digest, m.Layers[i].Size = parts[role].Digest, parts[role].Size
			}
		}
	}
	blobs := maps.Clone(content)
	maps.Copy(blobs, genuine.Blobs)
	return artifact(blobs, m)
}

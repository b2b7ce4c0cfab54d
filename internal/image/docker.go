package image

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

const dockerManifestFile = "manifest.json"

// dockerItem is one image in the manifest.json of `docker save`.
type dockerItem struct {
	Config   string
	RepoTags []string
	Layers   []string
}

// convertDocker presents an archive from before Docker 25 as a layout. Such an
// archive has no manifest, so an OCI one is made, the same each time.
func (l *Layout) convertDocker(ctx context.Context, raw []byte) error {
	var items []dockerItem
	if err := json.Unmarshal(text.Normalize(raw), &items); err != nil {
		return fmt.Errorf("parse %s: %w", dockerManifestFile, err)
	}
	if len(items) > maxChoices {
		return fmt.Errorf("%s exceeds the limit of %d images", dockerManifestFile, maxChoices)
	}
	l.made = map[digest.Digest]tree.Body{}
	for _, item := range items {
		manifest, err := l.dockerManifest(ctx, item)
		if err != nil {
			return err
		}
		if len(item.RepoTags) == 0 {
			item.RepoTags = []string{""}
		}
		for _, name := range item.RepoTags {
			l.Index.Manifests = append(l.Index.Manifests, IndexEntry(manifest, name, nil))
		}
	}
	return nil
}

func (l *Layout) dockerManifest(ctx context.Context, item dockerItem) (v1.Descriptor, error) {
	rawConfig, err := l.readFile(item.Config, MaxConfigSize)
	if err != nil {
		return v1.Descriptor{}, fmt.Errorf("read config %q: %w", item.Config, err)
	}
	var config struct{ RootFS v1.RootFS }
	if err := json.Unmarshal(rawConfig, &config); err != nil {
		return v1.Descriptor{}, fmt.Errorf("parse config %q: %w", item.Config, err)
	}
	diffIDs := config.RootFS.DiffIDs
	if len(diffIDs) != len(item.Layers) {
		return v1.Descriptor{}, fmt.Errorf("%s has %d layers, but the config has %d diff_ids", dockerManifestFile, len(item.Layers), len(diffIDs))
	}
	layers := make([]v1.Descriptor, len(item.Layers))
	for i, name := range item.Layers {
		if layers[i], err = l.dockerLayer(ctx, name, diffIDs[i]); err != nil {
			return v1.Descriptor{}, fmt.Errorf("read layer %q: %w", name, err)
		}
	}
	rawManifest := NewManifest(rawConfig, layers, nil)
	manifest := Describe(v1.MediaTypeImageManifest, rawManifest)
	l.made[manifest.Digest], l.made[digest.FromBytes(rawConfig)] = tree.Inline(rawManifest), tree.Inline(rawConfig)
	return manifest, nil
}

var layerTypes = map[compression.Kind]string{compression.Gzip: v1.MediaTypeImageLayerGzip, compression.Zstd: v1.MediaTypeImageLayerZstd}

func (l *Layout) dockerLayer(ctx context.Context, name string, diffID digest.Digest) (v1.Descriptor, error) {
	body, err := l.files.body(name)
	if err != nil {
		return v1.Descriptor{}, err
	}
	f, err := body.Open()
	if err != nil {
		return v1.Descriptor{}, err
	}
	defer f.Close()
	desc := v1.Descriptor{MediaType: v1.MediaTypeImageLayer, Digest: diffID, Size: body.Size()}
	in := bufio.NewReader(progress.Reader(ctx, nil, f))
	head, _ := in.Peek(compression.SniffLength)
	if kind := compression.Detect(head); kind != compression.None {
		if mediaType, ok := layerTypes[kind]; ok {
			desc.MediaType = mediaType
		}
		if desc.Digest, err = digest.FromReader(in); err != nil {
			return desc, err
		}
	}
	l.made[desc.Digest] = body
	return desc, nil
}

// NewManifest makes the OCI manifest of a config and layers that have none.
func NewManifest(rawConfig []byte, layers []v1.Descriptor, annotations map[string]string) []byte {
	raw, _ := json.Marshal(v1.Manifest{ // these types always marshal
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageManifest,
		Config: Describe(v1.MediaTypeImageConfig, rawConfig), Layers: append([]v1.Descriptor{}, layers...), Annotations: annotations,
	})
	return raw
}

package engine

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/view/composefs"
)

// Details describes an image.
type Details struct {
	Summary
	MediaType   string            `json:"media_type"`
	Origin      string            `json:"origin,omitempty"`
	Annotations map[string]string `json:"annotations"`
	// Config is the image's run configuration, with OCI's field names.
	Config      v1.ImageConfig  `json:"config"`
	Layers      []LayerDetails  `json:"layers"`
	LooseBlobs  []digest.Digest `json:"loose_blobs"`
	Attachments []digest.Digest `json:"attachments"`
	// InStore says that the image was read from the store; only then are the
	// fields below, and those of the layers about the store, set.
	InStore bool `json:"in_store"`
	// PinnedBy lists who keeps the image from being pruned.
	PinnedBy []string `json:"pinned_by"`
	// ComposefsDigest is the fs-verity digest of the image's composefs image.
	ComposefsDigest string `json:"composefs_digest,omitempty"`

	RawManifest []byte `json:"-"`
	RawConfig   []byte `json:"-"`
}

// LayerDetails describes a layer.
type LayerDetails struct {
	Digest    digest.Digest `json:"digest"`
	DiffID    digest.Digest `json:"diff_id"`
	MediaType string        `json:"media_type"`
	Size      int64         `json:"size"`
	// BlobKept says that the store has the compressed layer.
	BlobKept bool `json:"blob_kept"`
	// ParseKept says that it has the parse that restores that.
	ParseKept bool `json:"parse_kept"`
}

// Inspect describes an image.
func (e *Engine) Inspect(ctx context.Context, ref image.Ref, opts OpenOptions) (Details, error) {
	img, err := e.resolver(ctx, opts, "").Read(ctx, ref, resolve.StoreOrFile)
	if err != nil {
		return Details{}, err
	}
	defer img.Close()
	st, inStore := img.Store, img.Store != nil
	d := Details{
		Summary: Summary{
			Names: append([]string{}, img.Names...), Digest: img.Digest(), ID: img.ID(),
			Platform: image.PlatformOf(img.Config.Platform).String(), Created: img.Config.Created, Size: img.Size(),
		},
		MediaType: img.Descriptor.MediaType, Origin: img.Origin, Annotations: map[string]string{}, Config: img.Config.Config,
		Layers: []LayerDetails{}, LooseBlobs: []digest.Digest{}, Attachments: []digest.Digest{}, PinnedBy: []string{},
		InStore: inStore, RawManifest: img.RawManifest, RawConfig: img.RawConfig,
	}
	maps.Copy(d.Annotations, img.Manifest.Annotations)
	for _, l := range img.Layers {
		d.Layers = append(d.Layers, LayerDetails{l.Digest, l.DiffID, l.MediaType, l.Size, inStore && st.HasBlob(l.Digest), inStore && st.HasParse(l.Digest)})
	}
	for _, desc := range img.Loose {
		d.LooseBlobs = append(d.LooseBlobs, desc.Digest)
	}
	for _, a := range img.AttachmentList() {
		d.Attachments = append(d.Attachments, a.Digest)
	}
	if !inStore {
		return d, nil
	}
	if id, err := composefs.Digest(ctx, st, img.Image); err != nil {
		progress.Warnf(ctx, "cannot tell the image's composefs digest: %v", err)
	} else {
		d.ComposefsDigest = id.String()
	}
	pins, err := e.allPins(ctx, st)
	if err != nil {
		progress.Warnf(ctx, "cannot tell what pins the image: %v", err)
	}
	for _, pin := range pins {
		if pin.Manifest == img.Digest() {
			d.PinnedBy = append(d.PinnedBy, pin.Holder)
		}
	}
	return d, nil
}

// Step is one step of an image's build.
type Step struct {
	Created   *time.Time `json:"created"`
	CreatedBy string     `json:"created_by"`
	Comment   string     `json:"comment"`
	// DiffID is empty, and Size 0, if the step made no layer.
	DiffID digest.Digest `json:"diff_id"`
	Size   int64         `json:"size"`
}

// History lists the steps of an image's build, the last first. Layers that the
// config's history does not account for are listed too.
func (e *Engine) History(ctx context.Context, ref image.Ref, opts OpenOptions) ([]Step, error) {
	img, err := e.resolver(ctx, opts, "").Read(ctx, ref, resolve.StoreOrFile)
	if err != nil {
		return nil, err
	}
	defer img.Close()
	steps, layers := []Step{}, img.Layers
	for _, h := range img.Config.History {
		step := Step{Created: h.Created, CreatedBy: h.CreatedBy, Comment: h.Comment}
		if !h.EmptyLayer && len(layers) > 0 {
			step.DiffID, step.Size, layers = layers[0].DiffID, layers[0].Size, layers[1:]
		}
		steps = append(steps, step)
	}
	for _, l := range layers {
		steps = append(steps, Step{DiffID: l.DiffID, Size: l.Size})
	}
	slices.Reverse(steps)
	return steps, nil
}

package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/progress"
)

// The budget for all the attachments of one image. Anyone who can write to a
// repository can attach anything, and attachments are held in memory.
const (
	AttachmentBudget = 4 << 20
	MaxAttachments   = 256
)

// ErrAttachmentLost marks the warning that an image goes on without an attachment.
var ErrAttachmentLost = errors.New("the image goes on without it")

// attachments travel with an image: signatures, and what checking them needs.
type attachments struct {
	read []Artifact
	// listed are in source, and are read only by whoever needs them.
	listed []v1.Descriptor
	source BlobSource
}

// Attach adds artifacts to the image's attachments, within the budget.
func (img *Image) Attach(artifacts ...Artifact) {
	img.attachments.read = WithinBudget(slices.Concat(img.attachments.read, artifacts))
}

// AttachUnread gives the image attachments that stay in src until they are needed.
func (img *Image) AttachUnread(src BlobSource, list []v1.Descriptor) {
	img.attachments.source, img.attachments.listed = src, list
}

// AttachFrom gives the image the attachments of another with the same manifest.
func (img *Image) AttachFrom(other *Image) { img.attachments = other.attachments }

// AttachmentList describes the image's attachments without reading any.
func (img *Image) AttachmentList() []v1.Descriptor {
	list := slices.Clone(img.attachments.listed)
	for _, a := range img.attachments.read {
		if !slices.ContainsFunc(list, a.Is) {
			list = append(list, a.Descriptor)
		}
	}
	return list
}

// Attachments reads the image's attachments. One that is missing is left out
// with a warning: an image without a signature can only be trusted less.
func (img *Image) Attachments(ctx context.Context) ([]Artifact, error) {
	found, err := loadPresent(ctx, img.attachments.source, img.attachments.listed)
	return WithinBudget(slices.Concat(found, img.attachments.read)), err
}

func loadPresent(ctx context.Context, src BlobSource, list []v1.Descriptor) ([]Artifact, error) {
	found, err := LoadAttachments(ctx, src, list)
	if errors.Is(err, ErrNoBlob) {
		progress.Warnf(ctx, "%v; %v", err, ErrAttachmentLost)
		return found, nil
	}
	return found, err
}

// LoadAttachments reads and verifies as many artifacts as the budget allows.
// One that cannot be read does not hide the others, which come back beside the
// error. That is ErrNoBlob only if nothing worse has happened.
func LoadAttachments(ctx context.Context, src BlobSource, list []v1.Descriptor) (found []Artifact, _ error) {
	var missing, worse error
	usable := func(err error) bool {
		if errors.Is(err, ErrNoBlob) {
			missing = cmp.Or(missing, err)
		} else {
			worse = cmp.Or(worse, err)
		}
		return err == nil
	}
	small := smallestFirst(list, func(d v1.Descriptor) int64 { return d.Size })
	var manifests []Artifact
	for _, desc := range small {
		if a, err := loadManifest(ctx, src, desc); usable(err) {
			manifests = append(manifests, a)
		}
	}
	affordable := smallestFirst(manifests, Artifact.Size)
	for _, a := range affordable {
		if usable(a.loadBlobs(ctx, src)) {
			found = append(found, a)
		}
	}
	if over := len(list) - len(small) + len(manifests) - len(affordable); over > 0 {
		progress.Warnf(ctx, "passing over %d of %d signatures and other attachments; an image may have %d, and %d MiB in all",
			over, len(list), MaxAttachments, AttachmentBudget>>20)
	}
	if err := cmp.Or(worse, missing); err != nil {
		return found, fmt.Errorf("read attachment: %w", err)
	}
	return found, nil
}

// WithinBudget returns each artifact once, or only the smallest if they do not all fit.
func WithinBudget(artifacts []Artifact) []Artifact {
	var distinct []Artifact
	for _, a := range artifacts {
		if !slices.ContainsFunc(distinct, func(b Artifact) bool { return b.Is(a.Descriptor) }) {
			distinct = append(distinct, a)
		}
	}
	return smallestFirst(distinct, Artifact.Size)
}

// smallestFirst returns the items that fit the budget, in their order. Real
// signatures are small, so large attachments cannot crowd them out.
func smallestFirst[T any](items []T, size func(T) int64) (fitting []T) {
	sizes, order := make([]uint64, len(items)), make([]int, len(items))
	for i, item := range items {
		sizes[i], order[i] = uint64(size(item)), i // A negative size never fits.
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(sizes[a], sizes[b]) })
	count, left := 0, uint64(AttachmentBudget)
	for ; count < min(len(order), MaxAttachments) && sizes[order[count]] <= left; count++ {
		left -= sizes[order[count]]
	}
	for _, i := range slices.Sorted(slices.Values(order[:count])) {
		fitting = append(fitting, items[i])
	}
	return fitting
}

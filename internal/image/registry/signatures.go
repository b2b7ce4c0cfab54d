package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/progress"
)

// signedIndexType is the artifact type of a referrer that carries, as its
// layers, what a registry has no place for. cosign signs a multi-platform image
// by its index, and a registry refuses that index when only one platform is
// pushed. And most registries cannot hold an OpenPGP signature.
const signedIndexType = "application/vnd.sheaf.signed-index.v1"

// Anyone who can write to a repository can attach anything to its images, and
// none of it has been verified when it is fetched.
const (
	// maxSignatureBlobs bounds the requests for the signatures of one image.
	maxSignatureBlobs = 1024
	// maxSignatureReferrer bounds the manifest of a referrer. cosign's have 1 kB.
	maxSignatureReferrer = 128 << 10
)

func signatureTag(subject digest.Digest) string { return digestTag(subject) + ".sig" }

// Signatures fetches the signatures of img and of the indexes that it was
// chosen from, with those indexes if any is signed. It verifies none. One that
// cannot be read does not hide the others, which come back beside the error.
func (r *Remote) Signatures(ctx context.Context, img *image.Image) ([]image.Artifact, error) {
	subjects := []digest.Digest{img.Digest()}
	for _, parent := range img.Parents {
		subjects = append(subjects, parent.Descriptor.Digest)
	}
	found, err := r.gatherSignatures(ctx, subjects)
	if inherited := slices.Concat(found[1:]...); len(inherited) > 0 {
		return slices.Concat(found[0], img.Parents, inherited), err
	}
	return found[0], err
}

// SignaturesOf is Signatures for one manifest or index alone.
func (r *Remote) SignaturesOf(ctx context.Context, subject digest.Digest) ([]image.Artifact, error) {
	found, err := r.gatherSignatures(ctx, []digest.Digest{subject})
	return found[0], err
}

// A gathering fetches signatures within the budget. It reads all manifests
// first and then the smallest blobs, so that large ones cannot crowd out a real
// signature, which is small.
type gathering struct {
	remote     *Remote
	left       int64
	blobs      image.Blobs
	passedOver bool
	failure    error
}

// gatherSignatures returns the signatures of each subject.
func (r *Remote) gatherSignatures(ctx context.Context, subjects []digest.Digest) ([][]image.Artifact, error) {
	g := &gathering{remote: r, left: image.AttachmentBudget, blobs: image.Blobs{v1.DescriptorEmptyJSON.Digest: v1.DescriptorEmptyJSON.Data}}
	found, manifests := make([][]image.Artifact, len(subjects)), make([][]Referrer, len(subjects))
	extension := r.repos[0].hasExtension(ctx)
	for i, subject := range subjects {
		apart, err := r.repos[0].signaturesApart(ctx, r.Name, subject, extension)
		g.note(err)
		for _, s := range apart {
			g.left -= int64(len(s.Payload))
		}
		found[i], manifests[i] = signature.Pack(v1.Descriptor{Digest: subject}, apart), g.manifests(ctx, subject)
	}
	g.fetchBlobs(ctx, slices.Concat(manifests...))
	for i := range subjects {
		for _, m := range manifests[i] {
			found[i] = append(found[i], g.assemble(ctx, m)...)
		}
	}
	if g.passedOver {
		progress.Warnf(ctx, "passing over signatures of %s that are too large or too many; an image may have %d MiB of them",
			image.Short(subjects[0]), image.AttachmentBudget>>20)
	}
	return found, g.failure
}

func (g *gathering) note(err error) {
	if g.failure == nil && err != nil {
		g.failure = fmt.Errorf("fetch signatures: %w", err)
	}
}

func (g *gathering) manifests(ctx context.Context, subject digest.Digest) []Referrer {
	found, err := g.remote.Attached(ctx, subject, func(d v1.Descriptor) bool {
		return (d.ArtifactType == signedIndexType || signature.MayBe(d)) && d.Size <= maxSignatureReferrer
	})
	g.note(err)
	tagged, err := g.remote.repos[0].Manifest(ctx, signatureTag(subject))
	if err == nil {
		var parsed v1.Manifest
		if parsed, err = image.ParseManifest(tagged.Raw); err == nil {
			found = append(found, Referrer{tagged, parsed})
		}
	}
	if !errors.Is(err, fs.ErrNotExist) {
		g.note(err)
	}
	return slices.DeleteFunc(found, func(m Referrer) bool { return m.Parsed.ArtifactType != signedIndexType && !signature.In(m.Parsed) })
}

// affordable chooses the blobs to fetch. Each pays for its share of its manifest
// too, since cosign keeps most of a signature there.
func (g *gathering) affordable(manifests []Referrer) (chosen []v1.Descriptor) {
	type offer struct {
		blob v1.Descriptor
		cost int64
	}
	var offers []offer
	for _, m := range manifests {
		parts := append([]v1.Descriptor{m.Parsed.Config}, m.Parsed.Layers...)
		for _, part := range parts {
			offers = append(offers, offer{part, part.Size + m.Size/int64(len(parts))})
		}
	}
	slices.SortStableFunc(offers, func(a, b offer) int { return cmp.Compare(a.cost, b.cost) })
	for _, o := range offers {
		if o.blob.Size > signature.MaxSize || o.cost > g.left || len(chosen) == maxSignatureBlobs {
			g.passedOver = true
			continue
		}
		g.left -= o.cost
		if g.blobs[o.blob.Digest] == nil && !slices.ContainsFunc(chosen, func(d v1.Descriptor) bool { return d.Digest == o.blob.Digest }) {
			chosen = append(chosen, o.blob)
		}
	}
	return chosen
}

func (g *gathering) fetchBlobs(ctx context.Context, manifests []Referrer) {
	chosen := g.affordable(manifests)
	contents, failures := make([][]byte, len(chosen)), make([]error, len(chosen))
	var group errgroup.Group
	group.SetLimit(4)
	for i, blob := range chosen {
		group.Go(func() error {
			contents[i], failures[i] = image.ReadBlob(ctx, g.remote, blob, signature.MaxSize)
			return nil
		})
	}
	_ = group.Wait()
	for i, blob := range chosen {
		if failures[i] == nil {
			g.blobs[blob.Digest] = contents[i]
		}
		g.note(failures[i])
	}
}

// assemble returns what can be made of m from the blobs that were fetched.
func (g *gathering) assemble(ctx context.Context, m Referrer) (found []image.Artifact) {
	if m.Parsed.ArtifactType == signedIndexType {
		for _, layer := range m.Parsed.Layers {
			if !slices.Contains(manifestTypes, layer.MediaType) {
				continue
			}
			if inner, err := image.LoadArtifact(ctx, g.blobs, layer); err == nil {
				found = append(found, inner)
			}
		}
		return found
	}
	g.blobs[m.Digest] = m.Raw
	if whole, err := image.LoadArtifact(ctx, g.blobs, m.Descriptor); err == nil && len(m.Parsed.Layers) <= signature.MaxPerArtifact {
		return []image.Artifact{whole}
	}
	// All signers share the manifest under cosign's tag, and nothing signs it.
	// So the signatures that are whole can be put into a new one.
	var intact []signature.Signature
	for _, layer := range m.Parsed.Layers {
		if payload, ok := g.blobs[layer.Digest]; ok && signature.FormatOf(layer.MediaType) == signature.Cosign {
			intact = append(intact, signature.Signature{MediaType: layer.MediaType, Payload: payload, Annotations: layer.Annotations})
		}
	}
	return signature.Pack(v1.Descriptor{}, intact)
}

//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"
	"go.podman.io/storage"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registriesd"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/progress"
)

// podman keeps signatures end to end in an item of an image's big data, and
// their sizes in its metadata. There is an item for each manifest, and this one,
// which is the only one that podman reads, for the manifest that was stored last.
const currentSignaturesKey = "signatures"

func signaturesKey(subject digest.Digest) string { return "signature-" + subject.Encoded() }

type signatureSizes struct {
	Current    []int                   `json:"signature-sizes,omitempty"`
	ByManifest map[digest.Digest][]int `json:"signatures-sizes,omitempty"`
}

func sizesOf(record *storage.Image) (sizes signatureSizes) {
	_ = json.Unmarshal([]byte(record.Metadata), &sizes) // Other programs keep other things there.
	return sizes
}

// storedSignatures returns the signatures of a record by the manifest that they
// are for, with those that can be read beside any error.
func (s *session) storedSignatures(record *storage.Image) (map[digest.Digest][]signature.Signature, error) {
	sizes := sizesOf(record)
	all, damage := s.splitSignatures(record.ID, currentSignaturesKey, sizes.Current)
	for _, subject := range slices.Sorted(maps.Keys(sizes.ByManifest)) {
		if image.CheckDigest(subject) == nil {
			found, err := s.splitSignatures(record.ID, signaturesKey(subject), sizes.ByManifest[subject])
			all, damage = append(all, found...), errors.Join(damage, err)
		}
	}
	bySubject := map[digest.Digest][]signature.Signature{}
	fileSignatures(bySubject, all)
	return bySubject, damage
}

func fileSignatures(bySubject map[digest.Digest][]signature.Signature, signatures []signature.Signature) {
	for _, s := range signatures {
		if subject := s.Subject(); subject != "" && !slices.ContainsFunc(bySubject[subject], s.Equal) {
			bySubject[subject] = append(bySubject[subject], s)
		}
	}
}

func (s *session) splitSignatures(id, key string, sizes []int) (found []signature.Signature, _ error) {
	if len(sizes) == 0 {
		return nil, nil
	}
	data, err := s.ImageBigData(id, key)
	if err != nil {
		return nil, err
	}
	for _, size := range sizes {
		if size < 0 || size > len(data) {
			return found, errors.New("they are shorter than their record says")
		}
		one, err := signature.Decode(data[:size])
		if err != nil {
			return found, err
		}
		found, data = append(found, one), data[size:]
	}
	return found, nil
}

// attachSignatures gives img its signatures, and any index that has some.
func (s *session) attachSignatures(ctx context.Context, record *storage.Image, img *image.Image) {
	bySubject, err := s.storedSignatures(record)
	if err != nil {
		progress.Warnf(ctx, "passing over signatures of %s in %s: %v", img, s.root, err)
	}
	img.Attach(signature.Pack(img.Descriptor, bySubject[img.Digest()])...)
	for _, subject := range slices.Sorted(maps.Keys(bySubject)) {
		if raw, err := s.ImageBigData(record.ID, manifestKey(subject)); err == nil && image.IsIndex(raw) {
			index, _ := image.ParseIndex(raw)
			desc := image.Describe(cmp.Or(index.MediaType, v1.MediaTypeImageIndex), raw)
			img.Attach(append(signature.Pack(desc, bySubject[subject]), image.Artifact{Descriptor: desc, Raw: raw})...)
		}
	}
}

// signatureData returns the big data and the metadata that add img's signatures
// to those of its record, if it has one. names are what podman will call it.
func (s *session) signatureData(ctx context.Context, img *image.Image, names []string) (items []storage.ImageBigDataOption, metadata string, _ error) {
	attachments, err := img.Attachments(ctx)
	if err != nil {
		return nil, "", err
	}
	bySubject, podmans := map[digest.Digest][]signature.Signature{}, []signature.Signature(nil)
	if record, err := s.Image(img.ID().Encoded()); err == nil {
		// What cannot be read is of no use to anyone, and is replaced.
		podmans, _ = s.splitSignatures(record.ID, currentSignaturesKey, sizesOf(record).Current)
		bySubject, _ = s.storedSignatures(record)
	}
	ours, _ := signature.Read(attachments...)
	fileSignatures(bySubject, ours)
	if len(bySubject) == 0 {
		return nil, "", nil
	}
	put := func(key string, signatures []signature.Signature) (sizes []int) {
		var data []byte
		for _, one := range signatures {
			encoded := one.Encode()
			data, sizes = append(data, encoded...), append(sizes, len(encoded))
		}
		if len(data) > 0 {
			items = append(items, storage.ImageBigDataOption{Key: key, Data: data, Digest: digest.FromBytes(data)})
		}
		return sizes
	}
	// podman refuses to push an image that has signatures unless it is told to
	// drop them, so it is shown only those that its own pull would have kept.
	wantsCosign := slices.ContainsFunc(names, usesSigstoreAttachments)
	sizes := signatureSizes{ByManifest: map[digest.Digest][]int{}}
	sizes.Current = put(currentSignaturesKey, slices.DeleteFunc(slices.Clone(bySubject[img.Digest()]), func(one signature.Signature) bool {
		shown := one.Format() == signature.OpenPGP || one.Format() == signature.Cosign && wantsCosign
		return !shown && !slices.ContainsFunc(podmans, one.Equal)
	}))
	for _, subject := range slices.Sorted(maps.Keys(bySubject)) {
		sizes.ByManifest[subject] = put(signaturesKey(subject), bySubject[subject])
	}
	for _, a := range attachments {
		if image.IsIndex(a.Raw) {
			items = append(items, storage.ImageBigDataOption{Key: manifestKey(a.Descriptor.Digest), Data: a.Raw, Digest: a.Descriptor.Digest})
		}
	}
	raw, err := json.Marshal(sizes)
	if err != nil {
		return nil, "", fmt.Errorf("record signatures: %w", err)
	}
	return items, string(raw), nil
}

func usesSigstoreAttachments(name string) bool {
	full, _ := Qualify(name)
	parsed, err := reference.ParseNamed(full)
	if err != nil {
		return false
	}
	settings, err := registriesd.For(parsed)
	return err == nil && settings.SigstoreAttachments
}

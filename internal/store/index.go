package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
)

// Annotations on the entries of index.json. They let a listing do without the
// manifests and configs.
const (
	annotationID     = "io.sheaf.config"
	annotationSize   = "io.sheaf.size"
	annotationOrigin = "io.sheaf.origin"
)

// Record is an image as index.json has it: there is an entry for each name, or
// one without a name if the image is dangling.
type Record struct {
	// Descriptor is the manifest's, with the platform and the annotations that
	// all of the image's entries share.
	Descriptor  v1.Descriptor
	Names       []string // sorted
	Attachments []v1.Descriptor
}

// Digest is the manifest's digest.
func (r Record) Digest() digest.Digest { return r.Descriptor.Digest }

// ID is the config's digest. It is empty for an entry that another tool wrote.
func (r Record) ID() digest.Digest { return digest.Digest(r.Descriptor.Annotations[annotationID]) }

// Origin is the reference that the image was last fetched from, if it has one.
func (r Record) Origin() string { return r.Descriptor.Annotations[annotationOrigin] }

// Size is the size of the image's compressed layers.
func (r Record) Size() int64 {
	size, _ := strconv.ParseInt(r.Descriptor.Annotations[annotationSize], 10, 64)
	return size
}

// Created is when the image was built, or nil if its config does not say.
func (r Record) Created() *time.Time {
	t, err := time.Parse(time.RFC3339, r.Descriptor.Annotations[v1.AnnotationCreated])
	if err != nil {
		return nil
	}
	return &t
}

// String names the image in messages.
func (r Record) String() string {
	if len(r.Names) > 0 {
		return r.Names[0]
	}
	return image.Short(r.Digest())
}

// describe brings a record up to date with the image that has been added.
func (r *Record) describe(img *image.Image) {
	annotations := map[string]string{}
	maps.Copy(annotations, r.Descriptor.Annotations)
	annotations[annotationID], annotations[annotationSize] = string(img.ID()), strconv.FormatInt(img.Size(), 10)
	if img.Origin != "" {
		annotations[annotationOrigin] = img.Origin
	}
	if img.Config.Created != nil {
		annotations[v1.AnnotationCreated] = img.Config.Created.UTC().Format(time.RFC3339)
	}
	noteIndexes(annotations, img)
	r.Descriptor = img.Descriptor
	r.Descriptor.Annotations = annotations
	if p := img.Config.Platform; p.OS != "" && p.Architecture != "" {
		r.Descriptor.Platform = &p
	}
}

// attach adds an attachment. Past the limit, the oldest ones go.
func (r *Record) attach(desc v1.Descriptor) {
	if !slices.ContainsFunc(r.Attachments, func(d v1.Descriptor) bool { return d.Digest == desc.Digest }) {
		r.Attachments = append(r.Attachments, desc)
		r.Attachments = r.Attachments[max(0, len(r.Attachments)-image.MaxAttachments):]
	}
}

// Records lists the images, in the order in which they came.
func (s *Store) Records() ([]Record, error) {
	records, err := s.readIndex()
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", s.Path(v1.ImageIndexFile), err)
	}
	return records, nil
}

func (s *Store) readIndex() ([]Record, error) {
	raw, err := os.ReadFile(s.Path(v1.ImageIndexFile))
	if err != nil {
		return nil, err
	}
	index, err := image.ParseIndex(raw)
	if err != nil {
		return nil, err
	}
	if index.Manifests == nil { // to take it for empty would let a prune remove everything
		return nil, errors.New("it has no list of manifests")
	}
	var records []Record
	position := map[digest.Digest]int{}
	for _, entry := range index.Manifests {
		attachments, err := image.AttachmentsOf(entry)
		if err = cmp.Or(err, image.CheckDigest(entry.Digest)); err != nil {
			return nil, err
		}
		i, ok := position[entry.Digest]
		if !ok {
			i, position[entry.Digest] = len(records), len(records)
			records = append(records, Record{Descriptor: image.IndexEntry(entry, "", nil)})
		}
		for _, a := range attachments {
			records[i].attach(a)
		}
		if name := entry.Annotations[v1.AnnotationRefName]; name != "" {
			records[i].name(name)
		}
	}
	return records, nil
}

func (r *Record) name(name string) {
	if i, found := slices.BinarySearch(r.Names, name); !found {
		r.Names = slices.Insert(r.Names, i, name)
	}
}

func marshalRecords(records []Record) []byte {
	var entries []v1.Descriptor
	for _, r := range records {
		if len(r.Names) == 0 {
			entries = append(entries, image.IndexEntry(r.Descriptor, "", r.Attachments))
		}
		for _, name := range r.Names {
			entries = append(entries, image.IndexEntry(r.Descriptor, name, r.Attachments))
		}
	}
	return image.MarshalIndex(entries)
}

// update changes the records atomically and durably. If change leaves them as
// they were, nothing is written.
func (s *Store) update(ctx context.Context, change func([]Record) ([]Record, error)) error {
	lock, err := s.LockKeys(ctx, "", "index") // held for too short to speak of
	if err != nil {
		return err
	}
	defer lock.Unlock()
	records, err := s.Records()
	if err != nil {
		return err
	}
	before := marshalRecords(records)
	if records, err = change(records); err != nil {
		return err
	}
	if slices.Equal(before, marshalRecords(records)) {
		return disk.SyncDir(s.dir) // its writer may have died before this step
	}
	return s.writeIndex(records)
}

func (s *Store) writeIndex(records []Record) error {
	raw := marshalRecords(records)
	return s.WithBallast(int64(len(raw)), func() error { return disk.WriteFile(s.Path(v1.ImageIndexFile), raw, 0o644) })
}

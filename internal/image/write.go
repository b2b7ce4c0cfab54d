package image

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/progress"
)

// WriteOptions says how to write an image to a layout or archive.
type WriteOptions struct {
	// Name goes into the index, unless the destination has a name of its own.
	Name string
	// Omit, if set, picks layers that keep their descriptors but get no blob.
	Omit func(Layer) bool
	// PreserveDigests fails with ErrDigestWouldChange rather than recompress a layer.
	PreserveDigests bool
	Scratch         Scratch
}

// Write writes img to a layout or archive (see NewSink), whole or not at all,
// and returns the digest that it has there. That is its own unless layers had
// to be recompressed: see WithBlobs.
func Write(ctx context.Context, img *Image, dest Ref, opts WriteOptions) (digest.Digest, error) {
	written, err := WriteAll(ctx, []Named{{img, cmp.Or(dest.Name, opts.Name)}}, dest, opts)
	if err != nil {
		return "", err
	}
	return written[0], nil
}

// Named is an image with the name that it is to have, which may be empty.
type Named struct {
	*Image
	Name string
}

// WriteAll is Write for several images, which share their equal layers. It uses
// only their own names.
func WriteAll(ctx context.Context, images []Named, dest Ref, opts WriteOptions) (written []digest.Digest, err error) {
	if err := checkNames(images); err != nil {
		return nil, err
	}
	sink, err := NewSink(ctx, dest)
	if err != nil {
		return nil, err
	}
	defer sink.Close()
	var entries []v1.Descriptor
	var listed []Named
	for _, img := range images {
		attachments, err := putImage(ctx, reservingSink{sink, dest, opts.Scratch}, &img, opts)
		if err != nil {
			return nil, err
		}
		written = append(written, img.Digest())
		if !slices.ContainsFunc(listed, func(other Named) bool { return other.Name == img.Name && other.Digest() == img.Digest() }) {
			listed, entries = append(listed, img), append(entries, IndexEntry(img.Descriptor, img.Name, attachments))
		}
	}
	if archive, ok := sink.(*archiveSink); ok && dest.Transport == DockerArchive {
		if err := archive.putDockerManifest(listed); err != nil {
			return nil, err
		}
	}
	return written, sink.Commit(entries...)
}

func checkNames(images []Named) error {
	owners := map[string]digest.Digest{}
	for _, img := range images {
		if img.Name == "" {
			continue
		}
		if err := CheckName(img.Name); err != nil {
			return err
		}
		if other, taken := owners[img.Name]; taken && other != img.Digest() {
			return fmt.Errorf("the images %s and %s are both named %s", Short(other), Short(img.Digest()), img.Name)
		}
		owners[img.Name] = img.Digest()
	}
	return nil
}

// putImage adds an image and its attachments. It replaces img.Image by what it wrote.
func putImage(ctx context.Context, sink Sink, img *Named, opts WriteOptions) (attachments []v1.Descriptor, err error) {
	need := func(l Layer) bool { return (opts.Omit == nil || !opts.Omit(l)) && !sink.HasBlob(l.Descriptor) }
	before := img.Digest()
	if img.Image, err = img.WithBlobs(ctx, need, opts.Scratch); err != nil {
		return nil, err
	}
	if opts.PreserveDigests && img.Digest() != before {
		return nil, ErrDigestWouldChange
	}
	if err := putContent(ctx, sink, img.Image, need, opts.Scratch); err != nil {
		return nil, err
	}
	artifacts, err := img.Attachments(ctx)
	if err != nil {
		return nil, err
	}
	for _, a := range artifacts {
		if err := PutArtifact(sink, a); err != nil {
			return nil, err
		}
		attachments = append(attachments, a.Descriptor)
	}
	return attachments, nil
}

func putContent(ctx context.Context, sink Sink, img *Image, need func(Layer) bool, scratch Scratch) error {
	task := progress.Start(ctx, "write "+img.String(), img.Size())
	defer task.Done()
	for _, l := range img.Layers {
		if !need(l) {
			continue
		}
		if err := PutFrom(ctx, sink, img.Source, l.Descriptor, task, scratch); err != nil {
			return fmt.Errorf("layer %s: %w", l, err)
		}
	}
	for _, desc := range img.Loose {
		if err := PutFrom(ctx, sink, img.Source, desc, nil, scratch); err != nil {
			return err
		}
	}
	if err := PutBytes(sink, img.Manifest.Config, img.RawConfig); err != nil {
		return err
	}
	return PutBytes(sink, img.Descriptor, img.RawManifest)
}

// PutFrom adds a blob of src, and counts it towards task, if any.
func PutFrom(ctx context.Context, sink Sink, src BlobSource, desc v1.Descriptor, task progress.Task, scratch Scratch) error {
	r, size, err := OpenSized(ctx, src, desc, scratch)
	if err != nil {
		return err
	}
	defer r.Close()
	desc.Size = size
	return sink.PutBlob(desc, progress.Reader(ctx, task, r))
}

// OpenSized opens a blob, unverified, and gives its size even where the
// descriptor has UnknownSize.
func OpenSized(ctx context.Context, src BlobSource, desc v1.Descriptor, scratch Scratch) (io.ReadCloser, int64, error) {
	r, err := src.Blob(ctx, desc)
	if err != nil || desc.Size != UnknownSize {
		return r, desc.Size, err
	}
	if seeker, ok := r.(io.Seeker); ok {
		if size, err := seeker.Seek(0, io.SeekEnd); err == nil {
			if _, err = seeker.Seek(0, io.SeekStart); err != nil {
				_ = r.Close()
			}
			return r, size, err
		}
	}
	defer r.Close()
	spool, size, err := scratch.Spool(progress.Reader(ctx, nil, r))
	if err != nil {
		return nil, 0, err
	}
	return ReadCloser(io.NewSectionReader(spool, 0, size), spool), size, nil
}

package image

import (
	"archive/tar"
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
)

// archiveSink writes an OCI archive in one pass, with nothing in it that
// depends on when or by whom it was written.
type archiveSink struct {
	out     disk.Output
	buffer  *bufio.Writer
	tar     *tar.Writer
	written map[digest.Digest]bool
}

func newArchiveSink(out disk.Output) *archiveSink {
	buffer := bufio.NewWriterSize(out, 256<<10)
	return &archiveSink{out: out, buffer: buffer, tar: tar.NewWriter(buffer), written: map[digest.Digest]bool{}}
}

func (s *archiveSink) HasBlob(desc v1.Descriptor) bool { return s.written[desc.Digest] }

func (s *archiveSink) PutBlob(desc v1.Descriptor, r io.Reader) error {
	if err := CheckDigest(desc.Digest); err != nil || s.HasBlob(desc) {
		return err
	}
	if len(s.written) == 0 {
		for _, dir := range []string{"blobs/", "blobs/sha256/"} {
			if err := s.tar.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: dir, Mode: 0o755, ModTime: time.Unix(0, 0)}); err != nil {
				return err
			}
		}
	}
	s.written[desc.Digest] = true
	return s.putFile(BlobName(desc.Digest), desc.Size, VerifyBlob(r, desc))
}

func (s *archiveSink) putFile(name string, size int64, r io.Reader) error {
	if err := s.tar.WriteHeader(&tar.Header{Typeflag: tar.TypeReg, Name: name, Size: size, Mode: 0o644, ModTime: time.Unix(0, 0)}); err != nil {
		return err
	}
	_, err := io.Copy(s.tar, r)
	return err
}

func (s *archiveSink) putBytes(name string, data []byte) error {
	return s.putFile(name, int64(len(data)), bytes.NewReader(data))
}

// putDockerManifest makes the archive a docker archive too, as Docker 25 writes them.
func (s *archiveSink) putDockerManifest(images []Named) error {
	items := make([]dockerItem, len(images))
	for i, img := range images {
		items[i].Config = BlobName(img.ID())
		if img.Name != "" {
			items[i].RepoTags = []string{withTag(img.Name)}
		}
		for _, l := range img.Layers {
			items[i].Layers = append(items[i].Layers, BlobName(l.Digest))
		}
	}
	raw, err := json.Marshal(items)
	if err != nil {
		return err
	}
	return s.putBytes(dockerManifestFile, raw)
}

func (s *archiveSink) Commit(entries ...v1.Descriptor) error {
	if err := s.putBytes(v1.ImageIndexFile, MarshalIndex(entries)); err != nil {
		return err
	}
	if err := s.putBytes(v1.ImageLayoutFile, []byte(layoutMarker)); err != nil {
		return err
	}
	if err := errors.Join(s.tar.Close(), s.buffer.Flush()); err != nil {
		return err
	}
	return s.out.Commit()
}

func (s *archiveSink) Close() error {
	s.out.Discard()
	return nil
}

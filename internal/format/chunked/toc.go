// Package chunked owns zstd:chunked layers, in which each file is a run of
// zstd frames of its own. Two skippable frames describe the layer: a table of
// contents, with each file's digest and place, and tar-split data, with all
// the bytes between the files. From those and the files that the reader lacks,
// the package rebuilds the layer's tar stream exactly.
//
// Nothing here vouches for the result: the caller checks it against the
// layer's diff_id, as it does for a whole download.
package chunked

import (
	"bytes"
	"cmp"
	_ "crypto/sha256" // for go-digest
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/klauspost/compress/zstd"
	"github.com/opencontainers/go-digest"
)

// The annotations of a layer's descriptor.
const (
	annotationPrefix   = "io.github.containers.zstd-chunked."
	tocDigestKey       = annotationPrefix + "manifest-checksum"
	tocPositionKey     = annotationPrefix + "manifest-position"
	framingPositionKey = annotationPrefix + "tarsplit-position"
)

// Limits. A layer beyond them can still be downloaded whole.
const (
	maxCompressed  = 32 << 20 // the table of contents, or the tar-split data
	maxTOC         = 64 << 20
	maxEntries     = 1 << 20
	maxFraming     = 1 << 30
	maxFramingLine = 8 << 20
	maxWindow      = 64 << 20
)

// A Range is a run of bytes in a layer's blob.
type Range struct{ Offset, Length int64 }

func (r Range) end() int64 { return r.Offset + r.Length }

func (r Range) within(size int64) bool {
	return r.Offset >= 0 && r.Length > 0 && r.Offset <= size && r.Length <= size-r.Offset
}

// A Fetcher reads one range of a layer's blob.
type Fetcher func(Range) (io.ReadCloser, error)

// A Layout says where a layer keeps its two descriptions.
type Layout struct {
	TOC, Framing Range
	tocDigest    digest.Digest
}

// ErrNotChunked reports a layer that has no table of contents, or is of the
// first kind, which had no tar-split data.
var ErrNotChunked = errors.New("not a zstd:chunked layer")

// Locate reads the annotations of a layer of the given size.
func Locate(annotations map[string]string, size int64) (Layout, error) {
	if annotations[tocPositionKey] == "" || annotations[framingPositionKey] == "" {
		return Layout{}, ErrNotChunked
	}
	l := Layout{tocDigest: digest.Digest(annotations[tocDigestKey])}
	for key, r := range map[string]*Range{tocPositionKey: &l.TOC, framingPositionKey: &l.Framing} {
		_, err := fmt.Sscanf(annotations[key], "%d:%d:", &r.Offset, &r.Length)
		if err != nil || !r.within(size) || r.Length > maxCompressed {
			return Layout{}, fmt.Errorf("annotation %s is %.80q: not a range of the layer of at most %d bytes", key, annotations[key], maxCompressed)
		}
	}
	if err := l.tocDigest.Validate(); err != nil {
		return Layout{}, fmt.Errorf("annotation %s: %w", tocDigestKey, err)
	}
	return l, nil
}

// A File is a regular file that is not empty.
type File struct {
	Digest digest.Digest
	Size   int64
	Frames Range
}

// A TOC is a layer's table of contents.
type TOC struct {
	// Files are in the order of the tar stream.
	Files         []File
	framing       Range
	framingDigest digest.Digest
}

// ReadTOC fetches and checks the table of contents.
func (l Layout) ReadTOC(fetch Fetcher) (*TOC, error) {
	text, err := openFrame(fetch, l.TOC, l.tocDigest, maxTOC)
	if err != nil {
		return nil, fmt.Errorf("read table of contents: %w", err)
	}
	defer text.Close()
	toc, err := parseTOC(text, l.TOC.Offset)
	if err != nil {
		return nil, fmt.Errorf("read table of contents: %w", err)
	}
	toc.framing = l.Framing
	return toc, nil
}

// entryList keeps, of the entries of a table, only what a File needs.
type entryList []File

func (l *entryList) UnmarshalJSON(text []byte) error {
	d := json.NewDecoder(bytes.NewReader(text))
	if open, err := d.Token(); err != nil || open != nil && open != json.Delim('[') {
		return errors.New("the entries are not a list")
	}
	for d.More() {
		var e struct {
			Type      string        `json:"type"`
			Size      int64         `json:"size"`
			Digest    digest.Digest `json:"digest"`
			Offset    int64         `json:"offset"`
			EndOffset int64         `json:"endOffset"`
		}
		if err := d.Decode(&e); err != nil {
			return err
		}
		if e.Type != "reg" || e.Size == 0 {
			continue
		}
		if len(*l) == maxEntries {
			return fmt.Errorf("more than %d files", maxEntries)
		}
		*l = append(*l, File{e.Digest, e.Size, Range{e.Offset, e.EndOffset - e.Offset}})
	}
	return nil
}

// parseTOC decodes a table whose files all lie before limit.
func parseTOC(text io.Reader, limit int64) (*TOC, error) {
	var doc struct {
		Version       int           `json:"version"`
		Entries       entryList     `json:"entries"`
		FramingDigest digest.Digest `json:"tarSplitDigest"`
	}
	if err := json.NewDecoder(text).Decode(&doc); err != nil {
		return nil, err
	}
	if doc.Version != 1 {
		return nil, fmt.Errorf("unknown version %d", doc.Version)
	}
	if doc.FramingDigest.Validate() != nil {
		return nil, ErrNotChunked
	}
	// The table need not be in order, and its names need not be exact.
	slices.SortFunc(doc.Entries, func(a, b File) int { return cmp.Compare(a.Frames.Offset, b.Frames.Offset) })
	var previous Range
	for _, f := range doc.Entries {
		if f.Size < 0 || f.Digest.Validate() != nil || !f.Frames.within(limit) || f.Frames.Offset < previous.end() {
			return nil, fmt.Errorf("the file at offset %d has a bad size, digest or range", f.Frames.Offset)
		}
		previous = f.Frames
	}
	return &TOC{Files: doc.Entries, framingDigest: doc.FramingDigest}, nil
}

// openFrame fetches a compressed description, checks its digest, and returns
// at most limit bytes of its text.
func openFrame(fetch Fetcher, r Range, want digest.Digest, limit int64) (io.ReadCloser, error) {
	body, err := fetch(r)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	frame := make([]byte, r.Length)
	if _, err := io.ReadFull(body, frame); err != nil {
		return nil, err
	}
	if got := want.Algorithm().FromBytes(frame); got != want {
		return nil, fmt.Errorf("digest is %s, want %s", got, want)
	}
	decoder, err := newDecoder(bytes.NewReader(frame))
	if err != nil {
		return nil, err
	}
	return struct {
		io.Reader
		io.Closer
	}{io.LimitReader(decoder, limit), decoder.IOReadCloser()}, nil
}

func newDecoder(r io.Reader) (*zstd.Decoder, error) {
	return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
}

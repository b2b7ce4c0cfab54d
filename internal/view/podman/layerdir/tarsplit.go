package layerdir

import (
	"bufio"
	"hash/crc64"
	"io"

	"github.com/vbatts/tar-split/tar/storage"

	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/tree"
)

const (
	// maxSegment bounds the raw bytes in one line of tar-split data.
	maxSegment = 1 << 20
	// maxStoredPath leaves room in PATH_MAX for the path of the layer's directory.
	maxStoredPath = 3072
)

// WriteTarSplit reads the layer's tar, writes its tar-split data to out, and
// returns the tar's size. A body that podman could not read back from the
// directory, such as a sparse or overwritten one, goes into the data itself.
func (p *Plan) WriteTarSplit(out io.Writer, tar io.Reader) (int64, error) {
	buffered := bufio.NewWriter(out)
	s := splitter{
		plan: p, packer: storage.NewJSONPacker(buffered), buffer: make([]byte, 128<<10),
		named: map[string]bool{}, files: map[string]int{},
	}
	scanner := tarscan.NewScanner(bufio.NewReader(tar), &s)
	for {
		h, err := scanner.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is the stream's failure
			break
		}
		if err == nil {
			err = s.add(h, scanner)
		}
		if err != nil {
			return 0, err
		}
	}
	if err := s.flush(); err != nil {
		return 0, err
	}
	return scanner.Offset(), buffered.Flush()
}

type splitter struct {
	plan    *Plan
	packer  storage.Packer
	segment []byte
	buffer  []byte
	named   map[string]bool // tar-split takes each name once
	files   map[string]int  // regular files seen at each path
}

// Write adds raw bytes.
func (s *splitter) Write(p []byte) (int, error) {
	s.segment = append(s.segment, p...)
	if len(s.segment) >= maxSegment {
		return len(p), s.flush()
	}
	return len(p), nil
}

func (s *splitter) flush() error {
	if len(s.segment) == 0 {
		return nil
	}
	_, err := s.packer.AddEntry(storage.Entry{Type: storage.SegmentType, Payload: s.segment})
	s.segment = s.segment[:0]
	return err
}

func (s *splitter) add(h tarscan.Header, body io.Reader) error {
	name, err := tree.Clean(h.Name)
	if err != nil { // the name of an entry that is no file, such as a volume label
		return nil //nolint:nilerr // its header stays raw bytes
	}
	if h.IsFile() {
		s.files[name]++
	}
	stored := s.plan.stores(name)
	entry := storage.Entry{Type: storage.FileType}
	entry.SetName(h.Name)
	switch {
	case h.Sparse:
		return nil // the scanner counts its stored form as framing
	case stored && h.IsFile() && s.files[name] == len(s.plan.files[name]):
		if entry.Size = h.Size; h.Size > 0 {
			sum := crc64.New(storage.CRCTable)
			if _, err := io.CopyBuffer(sum, body, s.buffer); err != nil {
				return err
			}
			entry.Payload = sum.Sum(nil)
		}
	case stored, s.named[name], h.IsFile() && h.Size > 0:
		_, err := io.CopyBuffer(s, body, s.buffer)
		return err
	}
	s.named[name] = true
	if err := s.flush(); err != nil {
		return err
	}
	_, err = s.packer.AddEntry(entry)
	return err
}

// stores reports whether the directory holds the tar's last regular file of that name.
func (p *Plan) stores(name string) bool {
	files := p.files[name]
	return len(files) > 0 && len(name) <= maxStoredPath && p.sources[p.Tree.Lookup(name)] == files[len(files)-1]
}

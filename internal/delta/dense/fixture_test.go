package dense

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"slices"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/testkit"
)

// files are an old image, or the content of a new layer.
type files map[string][]byte

func (f files) Open(path string) (codec.File, error) {
	data, ok := f[path]
	if !ok {
		return nil, fs.ErrNotExist
	}
	return codec.NewFile(bytes.NewReader(data), int64(len(data)), io.NopCloser(nil)), nil
}

func (f files) tar() []byte {
	var entries []testkit.Entry
	for _, name := range slices.Sorted(maps.Keys(f)) {
		entries = append(entries, testkit.File(name, f[name]))
	}
	return testkit.Tar(entries...)
}

func section(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

func membersOf(t testkit.Fataler, layer []byte) []codec.Member {
	var members []codec.Member
	data := bytes.NewReader(layer)
	for r := tar.NewReader(data); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			return members
		}
		if testkit.Check(t, err); h.Size > 0 {
			members = append(members, codec.Member{Names: []string{h.Name}, Offset: data.Size() - int64(data.Len()), Size: h.Size})
		}
	}
}

// A made delta is payloads and what they should rebuild.
type made struct {
	diffIDs  []digest.Digest
	payloads [][]byte
}

func (m made) size() int { return len(slices.Concat(m.payloads...)) }

func encode(t testkit.Fataler, job codec.EncodeJob, old files, layers ...[]byte) made {
	t.Helper()
	return encodeAs(t, LatestVersion, job, old, layers...)
}

// encodeAs fills in the old files and the layers of job, and runs it.
func encodeAs(t testkit.Fataler, version codec.Version, job codec.EncodeJob, old files, layers ...[]byte) made {
	t.Helper()
	if job.Jobs = max(job.Jobs, 1); job.Files == nil {
		job.Files = old
	}
	for _, name := range slices.Sorted(maps.Keys(old)) {
		if len(old[name]) > 0 {
			job.Old = append(job.Old, codec.OldFile{Path: name, Names: []string{name}, Size: int64(len(old[name]))})
		}
	}
	var m made
	outs := make([]bytes.Buffer, len(layers))
	for i, layer := range layers {
		m.diffIDs = append(m.diffIDs, digest.FromBytes(layer))
		job.Layers = append(job.Layers, codec.Layer{DiffID: m.diffIDs[i], Tar: section(layer), Members: membersOf(t, layer), Out: &outs[i]})
	}
	_, err := Codec{Version: version}.Encode(context.Background(), job)
	testkit.Check(t, err)
	for i := range outs {
		m.payloads = append(m.payloads, outs[i].Bytes())
	}
	return m
}

func (m made) decoder(ctx context.Context, t testkit.Fataler, old files, dir string) codec.Decoder {
	t.Helper()
	d, err := Codec{}.NewDecoder(ctx, codec.DecodeJob{
		Files: old, DiffIDs: m.diffIDs, Jobs: 2, TempDir: dir,
		Payloads: func(_ context.Context, diffID digest.Digest) (*io.SectionReader, error) {
			return section(m.payloads[slices.Index(m.diffIDs, diffID)]), nil
		},
	})
	testkit.Check(t, err)
	return d
}

var errWrongLayer = errors.New("the layer does not match its diff_id")

func readLayer(ctx context.Context, d codec.Decoder, diffID digest.Digest) error {
	r, err := d.Tar(ctx, diffID)
	if err != nil {
		return err
	}
	defer r.Close()
	got, err := digest.FromReader(r)
	if err == nil && got != diffID {
		return errWrongLayer
	}
	return err
}

// apply rebuilds every layer, the last first, and checks it.
func (m made) apply(t testkit.Fataler, old files, dir string) error {
	t.Helper()
	ctx := context.Background()
	d := m.decoder(ctx, t, old, dir)
	defer d.Close()
	for _, diffID := range slices.Backward(m.diffIDs) {
		if err := readLayer(ctx, d, diffID); err != nil {
			return err
		}
	}
	return nil
}

// roundTrip makes a delta and proves that it applies.
func roundTrip(t *testing.T, old files, layers ...files) made {
	t.Helper()
	var tars [][]byte
	for _, layer := range layers {
		tars = append(tars, layer.tar())
	}
	m := encode(t, codec.EncodeJob{TempDir: t.TempDir()}, old, tars...)
	testkit.Check(t, m.apply(t, old, t.TempDir()))
	return m
}

func explain(t *testing.T, payload []byte) codec.Costs {
	t.Helper()
	costs, err := Codec{}.Explain(t.Context(), section(payload))
	testkit.Check(t, err)
	return costs
}

// edited returns data with a few bytes put in near its start, after which
// nothing of its compressed form stays the same.
func edited(data []byte) []byte {
	return slices.Concat(data[:100], []byte("a security fix"), data[100:])
}

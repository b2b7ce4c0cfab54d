package chunked

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// A remote is a layer's blob that counts what is fetched from it.
type remote struct {
	blob              []byte
	annotations       map[string]string
	fetched, requests int64
}

func chunk(t testkit.Fataler, layer []byte) *remote {
	blob, annotations := registrytest.Chunk(t, layer)
	return &remote{blob: blob, annotations: annotations}
}

func (r *remote) fetch(part Range) (io.ReadCloser, error) {
	r.fetched += part.Length
	r.requests++
	return io.NopCloser(bytes.NewReader(r.blob[part.Offset:part.end()])), nil
}

func (r *remote) plan(held ...[]byte) (Plan, error) {
	layout, err := Locate(r.annotations, int64(len(r.blob)))
	if err != nil {
		return Plan{}, err
	}
	toc, err := layout.ReadTOC(r.fetch)
	if err != nil {
		return Plan{}, err
	}
	r.fetched, r.requests = 0, 0
	openers := map[digest.Digest]Opener{}
	for _, body := range held {
		openers[digest.FromBytes(body)] = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	}
	return toc.Plan(func(f File) Opener { return openers[f.Digest] }), nil
}

func (r *remote) rebuild(t testkit.Fataler, want []byte, held ...[]byte) {
	t.Helper()
	plan, err := r.plan(held...)
	testkit.Check(t, err)
	var got bytes.Buffer
	testkit.Check(t, plan.Assemble(&got, r.fetch))
	if !bytes.Equal(got.Bytes(), want) {
		t.Fatalf("rebuilt %d bytes that differ from the layer's %d", got.Len(), len(want))
	}
	if r.fetched != plan.Download() {
		t.Fatalf("fetched %d bytes, planned %d", r.fetched, plan.Download())
	}
}

func TestAnyLayerIsRebuiltFromAnyHeldFiles(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		entries := []testkit.Entry{testkit.Dir("d"), testkit.Symlink("l", "d")}
		var held [][]byte
		for i := range rapid.IntRange(0, 8).Draw(t, "files") {
			body := testkit.Noise(rapid.Uint64Range(0, 3).Draw(t, "seed"), rapid.SampledFrom([]int{0, 1, 512, 3000}).Draw(t, "size"))
			if rapid.Bool().Draw(t, "hole") { // The writer makes a chunk of a run of zeros.
				body = append(append(body, make([]byte, 2048)...), body...)
			}
			name := fmt.Sprint("d/", rapid.SampledFrom([]string{"f", "\xff\n", strings.Repeat("n", 150)}).Draw(t, "name"), i)
			entries = append(entries, testkit.File(name, body), testkit.Hardlink(name+".link", name))
			if rapid.Bool().Draw(t, "held") {
				held = append(held, body)
			}
		}
		layer := append(testkit.Tar(entries...), make([]byte, rapid.SampledFrom([]int{0, 9216}).Draw(t, "padding"))...)
		chunk(t, layer).rebuild(t, layer, held...)
	})
}

func TestOnlyMissingFilesAreFetchedInMergedRanges(t *testing.T) {
	var entries []testkit.Entry
	var held [][]byte
	for i := range 20 {
		body := testkit.Noise(uint64(i), 10_000)
		entries = append(entries, testkit.File(fmt.Sprint("f", i), body))
		if i != 3 && i != 4 && i != 5 && i != 15 {
			held = append(held, body)
		}
	}
	layer := testkit.Tar(entries...)
	r := chunk(t, layer)
	r.rebuild(t, layer, held...)
	if r.requests != 3 || r.fetched > 43_000 {
		t.Errorf("%d requests for %d bytes; want tar-split data and two ranges for four files", r.requests, r.fetched)
	}
}

func TestRequestsAreBoundedByClosingTheNarrowestGaps(t *testing.T) {
	var ranges []Range
	var offset int64
	for i := range int64(2 * maxRanges) {
		offset += minGap + i
		ranges = append(ranges, Range{offset, 10})
		offset += 10
	}
	merged := merge(ranges)
	if want := (Range{ranges[0].Offset, ranges[maxRanges].end() - ranges[0].Offset}); len(merged) != maxRanges || merged[0] != want {
		t.Errorf("%d ranges, the first %v; want %d and %v", len(merged), merged[0], maxRanges, want)
	}
}

func TestDamageIsReported(t *testing.T) {
	good := chunk(t, testkit.Tar(testkit.File("f", strings.Repeat("text ", 1000))))
	layout, err := Locate(good.annotations, int64(len(good.blob)))
	testkit.Check(t, err)
	plan, err := good.plan()
	testkit.Check(t, err)
	for want, damage := range map[string]func(*remote){
		"table of contents: digest": func(r *remote) { r.blob[layout.TOC.Offset+9]++ },
		"tar-split data: digest":    func(r *remote) { r.blob[layout.Framing.Offset+9]++ },
		"read file sha256:":         func(r *remote) { r.blob[plan.Ranges[0].Offset]++ },
		"not a range of the layer":  func(r *remote) { r.annotations[tocPositionKey] = "10:9223372036854775807:1:1" },
		"manifest-checksum":         func(r *remote) { r.annotations[tocDigestKey] = "md5:00" },
		"not a zstd:chunked":        func(r *remote) { delete(r.annotations, framingPositionKey) },
	} {
		r := &remote{blob: bytes.Clone(good.blob), annotations: maps.Clone(good.annotations)}
		damage(r)
		plan, err := r.plan()
		if err == nil {
			err = plan.Assemble(io.Discard, r.fetch)
		}
		testkit.WantError(t, err, want)
	}
	for _, framing := range []string{"", `{"type":1,"size":4}`, `{"type":1,"size":5000}` + "\n" + `{"type":1,"size":5000}`} {
		if err := plan.assemble(io.Discard, strings.NewReader(framing), good.fetch); !errors.Is(err, errDisagree) {
			t.Errorf("tar-split data %q: %v", framing, err)
		}
	}
}

func FuzzLayer(f *testing.F) {
	frames := testkit.Zstd([]byte("body"))
	sum := digest.FromString("body")
	f.Add(fmt.Sprintf(`{"version":1,"tarSplitDigest":%q,"entries":[{"type":"reg","size":4,"digest":%q,"endOffset":%d}]}`, sum, sum, len(frames)),
		`{"type":2,"payload":"aGVhZA=="}`+"\n"+`{"type":1,"size":4}`, frames, "1:2:3:1")
	f.Fuzz(func(t *testing.T, table, framing string, blob []byte, position string) {
		size := int64(len(blob))
		layout, err := Locate(map[string]string{tocDigestKey: sum.String(), tocPositionKey: position, framingPositionKey: position}, size)
		if err == nil && layout.TOC.end() > size {
			t.Fatalf("%v is outside %d bytes", layout.TOC, size)
		}
		toc, err := parseTOC(strings.NewReader(table), size)
		if err != nil {
			return
		}
		plan := toc.Plan(func(File) Opener { return nil })
		r := remote{blob: blob}
		_ = plan.assemble(io.Discard, strings.NewReader(framing), r.fetch)
		if r.fetched > size {
			t.Fatalf("fetched %d bytes of %d", r.fetched, size)
		}
	})
}

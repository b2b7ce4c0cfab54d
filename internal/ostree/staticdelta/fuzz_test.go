package staticdelta

import (
	"bufio"
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/testkit"
)

func section(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

func record(add, fresh, seek byte, backwards bool, data string) []byte {
	header := make([]byte, recordHeader)
	if header[0], header[8], header[16] = add, fresh, seek; backwards {
		header[23] = 0x80
	}
	return append(header, data...)
}

func TestPatchReadsZerosOutsideTheSource(t *testing.T) {
	patch := slices.Concat(record(2, 1, 4, true, "\x00\x01!"), record(7, 0, 0, false, "<<\x00\x00\x00>>"))
	got, err := io.ReadAll(&patchReader{patch: bufio.NewReader(bytes.NewReader(patch)), source: section([]byte("abc")), left: 10})
	if err != nil || string(got) != "ac!<<abc>>" {
		t.Fatalf("got %q, %v", got, err)
	}
}

// Whatever a part holds, it produces the object that it names or fails.
func FuzzExecute(f *testing.F) {
	r, err := repo.Init(f.TempDir(), repo.Archive)
	testkit.Check(f, err)
	h := object.Header{Attrs: object.Attrs{Mode: 0o100644}, Size: 3}
	txn, err := r.Begin(f.Context())
	testkit.Check(f, err)
	f.Cleanup(txn.Close)
	old, err := txn.WriteFile(f.Context(), h, strings.NewReader("old"))
	testkit.Check(f, err)
	part := func(payload, ops []byte) []byte {
		return gvariant.Tuple(gvariant.Array(modesType.Elem(), gvariant.Tuple(h.Owner()...)),
			gvariant.Array(object.XattrsType, h.Xattrs.Value()), gvariant.Bytes(payload), gvariant.Bytes(ops)).Data()
	}
	payload := slices.Concat(old[:], record(2, 1, 0, false, "\x00\x00e"))
	for _, ops := range []string{"S\x00\x00\x03\x00", "o\x00\x00\x03r\x00w\x02\x00Rw\x01\x3ac", "r\x00o\x00\x00\x03B\x20\x1bc"} {
		f.Add(part(payload, []byte(ops)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, typ := range []object.Type{object.TypeFile, object.TypeDirTree} {
			// No part can produce an object of this name.
			name := object.Sum([]byte("unattainable")).As(typ)
			if err := execute(t.Context(), txn, section(data), []object.Name{name}); err == nil || txn.Has(name) {
				t.Fatalf("%s was accepted", name)
			}
		}
	})
}

func FuzzSuperblock(f *testing.F) {
	sum := object.Sum(nil)
	commit, _ := object.Commit{Root: object.Dir{Tree: sum, Meta: sum}}.Encode()
	seed, err := (&Superblock{
		ID: object.DeltaID{From: sum, To: object.Sum(commit)}, Commit: commit,
		Parts:     []Part{{Checksum: sum, Objects: []object.Name{sum.As(object.TypeFile)}, Inline: []byte{0, 1}}},
		Fallbacks: []Fallback{{Name: sum.As(object.TypeFile)}},
	}).Encode()
	testkit.Check(f, err)
	signed := gvariant.Tuple(gvariant.Uint64(0x4F535453474E4454), gvariant.Bytes(seed), object.Metadata{}.Value()).Data()
	for _, data := range [][]byte{seed, signed} {
		_, err = DecodeSuperblock(data)
		testkit.Check(f, err)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := DecodeSuperblock(data); err == nil && object.Sum(s.Commit) != s.ID.To {
			t.Fatal("the commit is not the one that the delta names")
		}
	})
}

package tarhead

import (
	"archive/tar"
	"bytes"
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/format/rangecode"
	"github.com/sheaf/sheaf/internal/testkit"
)

type entry struct {
	framing      []byte
	offset, body int64
}

// roundTrip returns the coded size of entries and the names that a decoder saw.
func roundTrip(t testkit.Fataler, entries []entry) (int, []string) {
	t.Helper()
	c := rangecode.NewEncoder()
	m := NewCoder(c, cm.NewText(16))
	for _, e := range entries {
		m.Code(bytes.Clone(e.framing), e.offset, e.body)
	}
	data := c.Finish()
	m = NewCoder(rangecode.NewDecoder(data), cm.NewText(16))
	var names []string
	for _, e := range entries {
		got := bytes.Repeat([]byte{7}, len(e.framing))
		if m.Code(got, e.offset, e.body); !bytes.Equal(got, e.framing) {
			t.Fatalf("got %q, want %q", got, e.framing)
		}
		names = append(names, m.Name())
	}
	return len(data), names
}

func header(t testkit.Fataler, h tar.Header) entry {
	var b bytes.Buffer
	testkit.Check(t, tar.NewWriter(&b).WriteHeader(&h))
	return entry{framing: b.Bytes(), body: h.Size}
}

func TestHeadersCostLittleMoreThanTheirNames(t *testing.T) {
	var entries []entry
	for i := range 500 {
		entries = append(entries, header(t, tar.Header{Name: fmt.Sprintf("usr/share/doc/package/file%d.txt", i), Mode: 0o644, Size: int64(1 + i*7919%100000)}))
	}
	if size, _ := roundTrip(t, entries); size > 3*len(entries) {
		t.Errorf("%d headers take %d bytes", len(entries), size)
	}
}

func TestNames(t *testing.T) {
	long := strings.Repeat("directory/", 12) + "file"
	for _, format := range []tar.Format{tar.FormatUSTAR, tar.FormatPAX, tar.FormatGNU} {
		for _, name := range []string{long, long + "é"} {
			if format == tar.FormatUSTAR && name != long {
				continue
			}
			_, got := roundTrip(t, []entry{header(t, tar.Header{Name: "./" + name, Size: 1, Format: format}), header(t, tar.Header{Name: "short", Size: 1})})
			if got[0] != name || got[1] != "short" {
				t.Errorf("%v: got %q", format, got)
			}
		}
	}
}

func TestAnyBytes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var entries []entry
		for range 3 {
			e := header(t, tar.Header{Name: rapid.StringMatching(`[a-c]{1,120}`).Draw(t, "name"), Size: rapid.Int64Range(0, 1<<34).Draw(t, "size")})
			junk := rapid.SliceOfN(rapid.Byte(), 0, 3).Draw(t, "junk")
			copy(e.framing[rapid.IntRange(0, len(e.framing)).Draw(t, "at"):], junk)
			cut := rapid.SampledFrom([]int{0, 0, 1, 500}).Draw(t, "cut")
			entries = append(entries, entry{e.framing[cut:], int64(cut), e.body + rapid.Int64Range(0, 1).Draw(t, "off by")})
		}
		roundTrip(t, entries)
	})
}

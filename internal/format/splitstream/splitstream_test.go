package splitstream_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/format/splitstream"
	"github.com/sheaf/sheaf/internal/testkit"
)

var object, other = fsverity.Sum(fsverity.SHA256, []byte("object")), fsverity.Sum(fsverity.SHA256, []byte("other"))

func sample(t testkit.Fataler) []byte {
	var spool bytes.Buffer
	w := splitstream.NewWriter(&spool, fsverity.SHA256, splitstream.Layer)
	_, first := w.Write([]byte("he"))
	_, second := w.Write([]byte("ad"))
	testkit.Check(t, errors.Join(first, second, w.WriteObject(object, 6), w.WriteObject(object, 6)))
	w.NameStream("name", other)
	head, err := w.Finish()
	testkit.Check(t, err)
	return append(head, spool.Bytes()...)
}

// describe spells a splitstream out, with objects as <digest>.
func describe(file []byte) (string, error) {
	r, err := splitstream.NewReader(bytes.NewReader(file), int64(len(file)))
	if err != nil {
		return "", err
	}
	defer r.Close()
	named, err := r.Named()
	var out bytes.Buffer
	out.WriteString(named["name"].String() + ":")
	for err == nil && out.Len() < 1<<20 {
		if _, err = io.CopyN(&out, r, 1<<20); errors.Is(err, splitstream.ErrObjectNext) {
			var d fsverity.Digest
			d, err = r.NextObject()
			out.WriteString("<" + d.String() + ">")
		}
	}
	if err == io.EOF { //nolint:errorlint // the real end
		err = nil
	}
	return out.String(), err
}

// The offsets are those that composefs-rs documents.
func TestLayout(t *testing.T) {
	file := sample(t)
	u64 := func(at int) uint64 { return binary.LittleEndian.Uint64(file[at:]) }
	if string(file[:16]) != "SplitStream\x00\x00\x00\x01\x0c" || u64(16) != 32 || u64(24) != 112 || string(file[96:104]) != "ocilayer" || u64(104) != 16 {
		t.Fatalf("header and info: %q", file[:112])
	}
	section := func(at int) []byte { return file[u64(at):u64(at+8)] }
	z, err := zstd.NewReader(nil)
	testkit.Check(t, err)
	defer z.Close()
	stream, streamErr := z.DecodeAll(section(64), nil)
	named, namedErr := z.DecodeAll(section(80), nil)
	testkit.Check(t, errors.Join(streamErr, namedErr))
	if !bytes.Equal(section(32), other.Bytes()) || !bytes.Equal(section(48), object.Bytes()) || string(named) != "0:name\x00" ||
		string(stream) != "\xfc\xff\xff\xff\xff\xff\xff\xffhead"+string(make([]byte, 16)) {
		t.Fatalf("named %q, stream %q", named, stream)
	}
}

func TestReadsBothHeaderOrders(t *testing.T) {
	file := sample(t)
	old := slices.Concat(file[16:32], file[12:14], file[:12], file[14:16], file[32:])
	want := other.String() + ":head<" + object.String() + "><" + object.String() + ">"
	for _, f := range [][]byte{file, old} {
		if got, err := describe(f); err != nil || got != want {
			t.Errorf("got %q, %v", got, err)
		}
	}
	for cut := range file {
		if _, err := describe(file[:cut]); err == nil {
			t.Errorf("the first %d bytes were accepted", cut)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add(sample(f))
	f.Fuzz(func(t *testing.T, file []byte) {
		if _, err := describe(file); err == nil && !bytes.Contains(file[:32], []byte("SplitStream")) {
			t.Fatal("accepted without the magic")
		}
	})
}

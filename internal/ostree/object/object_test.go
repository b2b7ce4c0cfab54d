package object

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/sheaf/sheaf/internal/format/gvariant"
)

var (
	setuid = Header{Attrs: Attrs{Mode: 0o104755, Xattrs: SortedXattrs(map[string]string{"user.b": "1", "user.a": "2"})}, Size: 3}
	link   = Header{Attrs: Attrs{Mode: 0o120777}, Target: "f"}
	dir    = Attrs{Mode: 0o40755}
)

func sample() (DirTree, Commit) {
	f := setuid.NewHasher()
	f.Write([]byte("hi\n"))
	meta := Sum(dir.Encode())
	tree := DirTree{
		Files: []FileEntry{{"f", f.Checksum()}, {"l", link.NewHasher().Checksum()}},
		Dirs:  []DirEntry{{"d", Dir{Sum(DirTree{}.Encode()), meta}}},
	}
	return tree, Commit{
		Metadata: Metadata{
			{KeyVersion, gvariant.String("1")}, {"n", gvariant.Uint64(5)}, {KeyRefBinding, gvariant.Strings([]string{"a/b"})},
		},
		Subject: "sub", Body: "body\ntwo", Time: time.Unix(1797635103, 0).UTC(), Root: Dir{Sum(tree.Encode()), meta},
	}
}

// The expected checksum is the one that ostree 2022.7 gave this tree. It covers
// every other object in it.
func TestChecksumIsOstrees(t *testing.T) {
	_, commit := sample()
	data, err := commit.Encode()
	if got := Sum(data).String(); err != nil || got != "738f1f45e2b9c2455cc8d95c9ecf3547d5338d27692b747d0fa6bf8ede766c11" {
		t.Fatalf("commit %s, %v", got, err)
	}
	id := DeltaID{To: Sum(data)}
	if got := id.Path("0"); got != "deltas/c4/8fReK5wkVcyNlcns81R9UzjSdpK3R9D6a_jt52bBE/0" {
		t.Errorf("delta path %s", got)
	}
}

func TestArchiveHeaderRoundTrip(t *testing.T) {
	for _, h := range []Header{setuid, link} {
		if got, err := ReadArchiveHeader(bytes.NewReader(h.EncodeArchive())); err != nil || !reflect.DeepEqual(got, h) {
			t.Errorf("got %+v, %v; want %+v", got, err, h)
		}
	}
	for name, h := range map[string]Header{
		"device":           {Attrs: Attrs{Mode: 0o020644}},
		"file with target": {Attrs: Attrs{Mode: 0o100644}, Target: "x"},
		"empty target":     {Attrs: link.Attrs},
		"negative size":    {Attrs: setuid.Attrs, Size: -1},
	} {
		if _, err := ReadArchiveHeader(bytes.NewReader(h.EncodeArchive())); err == nil {
			t.Errorf("%s accepted", name)
		}
	}
	if _, err := ReadArchiveHeader(strings.NewReader("\xff\xff\xff\xff\x00\x00\x00\x00")); err == nil || !strings.Contains(err.Error(), "limit") {
		t.Errorf("huge header: %v", err)
	}
}

func TestDirTreeRefusesNamesThatEscape(t *testing.T) {
	sum := Sum(nil)
	for want, tree := range map[string]DirTree{
		`".."`:                {Dirs: []DirEntry{{"..", Dir{sum, sum}}}},
		`"a/b"`:               {Files: []FileEntry{{"a/b", sum}}},
		`name ""`:             {Files: []FileEntry{{"", sum}}},
		`"x" is repeated`:     {Files: []FileEntry{{"x", sum}, {"x", sum}}},
		`"x" is both`:         {Files: []FileEntry{{"x", sum}}, Dirs: []DirEntry{{"x", Dir{sum, sum}}}},
		`"y" has an invalid `: {Files: []FileEntry{{Name: "y"}}},
	} {
		if _, err := DecodeDirTree(tree.Encode()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %s", err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	tree, commit := sample()
	encoded, _ := commit.Encode()
	summary := Summary{[]SummaryRef{{"a", 1, commit.Root.Tree, nil}}, commit.Metadata.WithDeltas([]ListedDelta{{DeltaID{To: Sum(nil)}, Sum(nil)}})}
	for _, seed := range [][]byte{tree.Encode(), encoded, dir.Encode(), setuid.EncodeArchive(), summary.Encode()} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if tree, err := DecodeDirTree(data); err == nil && !bytes.Equal(tree.Encode(), data) {
			t.Error("dirtree has two encodings")
		}
		if attrs, err := DecodeDirMeta(data); err == nil && !bytes.Equal(attrs.Encode(), data) {
			t.Error("dirmeta has two encodings")
		}
		if c, err := DecodeCommit(data); err == nil && c.Metadata.Value().Len() != len(c.Metadata) {
			t.Error("commit metadata changed")
		}
		if h, err := ReadArchiveHeader(bytes.NewReader(data)); err == nil && !h.IsRegular() && !h.IsSymlink() {
			t.Errorf("content of mode %o", h.Mode)
		}
		if s, err := DecodeSummary(data); err == nil {
			_, _ = ListedDeltas(s.Metadata)
		}
	})
}

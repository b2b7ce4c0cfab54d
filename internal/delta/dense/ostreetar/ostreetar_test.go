package ostreetar

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"io/fs"
	"regexp"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/bootctest"
)

func section(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

// exported returns the entries of the commit's layer and of a layer of files, in
// an imitation of a bootc image, and the commit.
func exported(t testkit.Fataler) (layers [2][]testkit.Entry, commit string) {
	img := bootctest.Sample(1, 20)
	img.Components[0].Entries = append(img.Components[0].Entries,
		testkit.File("usr/share/"+strings.Repeat("long/", 30)+"name", "far away"), testkit.File("usr/owned", "x").Owner(7, 8))
	built := img.Chunked()
	for i := range layers {
		r, err := gzip.NewReader(bytes.NewReader(built.Blobs[built.Manifest.Layers[i].Digest]))
		testkit.Check(t, err)
		layers[i], err = testkit.ReadTar(r)
		testkit.Check(t, err)
	}
	for _, e := range layers[0] {
		if name, kind := objectAt(e.Name); kind == "commit" {
			commit = string(name)
		}
	}
	return layers, commit
}

func strip(t testkit.Fataler, layer []byte) []byte {
	var out bytes.Buffer
	_, err := Strip(&out, section(layer), nil)
	testkit.Check(t, err)
	return out.Bytes()
}

// sharingXattrs rewrites entries as older exporters have them.
func sharingXattrs(entries []testkit.Entry) (shared []testkit.Entry) {
	seen := map[string]bool{}
	for _, e := range entries {
		if _, kind := objectAt(e.Name); kind == "file-xattrs-link" {
			sum := object.Sum(e.Body).String()
			name := objectDir + sum[:2] + "/" + sum[2:] + ".file-xattrs"
			if !seen[name] {
				seen[name], shared = true, append(shared, testkit.File(name, e.Body))
			}
			e = testkit.Hardlink(e.Name, name)
		}
		shared = append(shared, e)
	}
	return shared
}

func changed(entries []testkit.Entry, change func(*testkit.Entry)) (out []testkit.Entry) {
	for _, e := range entries {
		change(&e)
		out = append(out, e)
	}
	return out
}

func TestLayersComeBackAndLoseTheirChecksums(t *testing.T) {
	layers, _ := exported(t)
	names := regexp.MustCompile(`[0-9a-f]{62}\.(file\x00|dirtree|dirmeta|commit)`)
	for name, c := range map[string]struct {
		entries []testkit.Entry
		keeps   bool // some checksums
	}{
		"the commit":               {layers[0], false},
		"files":                    {layers[1], false},
		"in one layer":             {append(layers[0][:len(layers[0]):len(layers[0])], layers[1]...), false},
		"out of order":             {append(layers[1][:len(layers[1]):len(layers[1])], layers[1]...), false},
		"shared xattrs":            {sharingXattrs(layers[1]), false},
		"with PAX and USTAR names": {changed(layers[1], func(e *testkit.Entry) { e.Format = tar.FormatPAX }), false},
		"with a wrong name": {changed(layers[1], func(e *testkit.Entry) {
			if string(e.Body) == "far away" {
				e.Body = []byte("modified")
			}
		}), true},
	} {
		layer := testkit.Tar(c.entries...)
		stripped := strip(t, layer)
		var restored bytes.Buffer
		if err := Restore(&restored, section(stripped)); err != nil || !bytes.Equal(restored.Bytes(), layer) {
			t.Errorf("%s: it does not come back: %v", name, err)
		}
		if left := names.FindAll(stripped, -1); (len(left) > 0) != c.keeps {
			t.Errorf("%s: checksums left: %q", name, left)
		}
	}
}

type files map[string][]byte

func (f files) Open(path string) (codec.File, error) {
	if f[path] == nil {
		return nil, fs.ErrNotExist
	}
	return codec.NewFile(bytes.NewReader(f[path]), int64(len(f[path])), io.NopCloser(nil)), nil
}

func TestOldMetadataIsWhatStrippingGathers(t *testing.T) {
	layers, commit := exported(t)
	old, dirtree := files{}, ""
	for _, e := range layers[0] {
		if old[e.Name] = e.Body; strings.HasSuffix(e.Name, ".dirtree") && len(e.Body) > 10 {
			dirtree = e.Name
		}
	}
	read, err := ReadOldCommit(old, commit)
	testkit.Check(t, err)
	described := read.Metadata
	f, err := WithMetadata(old).Open(described.Path)
	testkit.Check(t, err)
	got, err := io.ReadAll(io.NewSectionReader(f, 0, described.Size))
	testkit.Check(t, err)
	stripped := strip(t, testkit.Tar(layers[0]...))
	if objects := stripped[block:][:timeField.number(stripped)]; len(objects) < 1000 || !bytes.HasPrefix(got, objects) || !bytes.Contains(got, []byte("\x00etc/selinux\x00")) {
		t.Error("the old metadata has other objects or paths than the layer")
	}
	for problem, body := range map[string][]byte{"is damaged": []byte("other"), "is missing": nil} {
		old[dirtree] = body
		_, err := ReadOldCommit(old, commit)
		if testkit.WantError(t, err, problem, dirtree[len(objectDir)+3:]); !errors.As(err, new(*ObjectError)) {
			t.Errorf("got a %T", err)
		}
	}
}

func FuzzRestore(f *testing.F) {
	layers, _ := exported(f)
	for _, entries := range [][]testkit.Entry{layers[0], layers[1], sharingXattrs(layers[1])} {
		f.Add(strip(f, testkit.Tar(entries[len(entries)-7:]...)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		_, stripping := Strip(io.Discard, section(data), nil)
		for _, err := range []error{stripping, Restore(io.Discard, section(data))} {
			if err != nil && !errors.Is(err, ErrMalformed) {
				t.Error(err)
			}
		}
	})
}

package erofs

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

func readVector(t *testing.T, name string) string {
	data, err := os.ReadFile(name)
	testkit.Check(t, err)
	if strings.HasSuffix(name, ".gz") {
		r, err := gzip.NewReader(bytes.NewReader(data))
		testkit.Check(t, err)
		data, err = io.ReadAll(r)
		testkit.Check(t, err)
	}
	return string(data)
}

// vectorVersion is the version that a vector asks for, or else the one that
// mkcomposefs chooses: 0, unless the tree has a whiteout.
func vectorVersion(name string, root *Inode) Version {
	if text, err := os.ReadFile(name + ".version"); err == nil {
		return Version(text[0] - '0')
	}
	version := Version0
	visit("/", root, func(_ string, n *Inode) {
		if n.IsWhiteout() {
			version = Version1
		}
	})
	return version
}

func TestVectors(t *testing.T) {
	dir := os.Getenv("SHEAF_COMPOSEFS_VECTORS")
	if dir == "" {
		t.Skip("set SHEAF_COMPOSEFS_VECTORS to a directory of the composefs project's test assets")
	}
	sums, err := filepath.Glob(filepath.Join(dir, "*.sha256"))
	if err != nil || len(sums) == 0 {
		t.Fatalf("no vectors in %s: %v", dir, err)
	}
	for _, sum := range sums {
		name := strings.TrimSuffix(sum, ".sha256")
		t.Run(filepath.Base(name), func(t *testing.T) {
			root := parseDump(t, readVector(t, name))
			image, err := Composefs(t.Context(), root, vectorVersion(name, root))
			testkit.Check(t, err)
			if got, want := fmt.Sprintf("%x", sha256.Sum256(image)), strings.TrimSpace(readVector(t, sum)); got != want {
				t.Errorf("the image hashes to %s, want %s", got, want)
			}
		})
	}
}

// mkcomposefs returns nil if the tool runs into its own count of a file's xattr
// bytes, which goes wrong when it replaces an xattr that it has escaped.
func mkcomposefs(t *testing.T, root *Inode, version Version) []byte {
	dir := t.TempDir()
	dump, out := filepath.Join(dir, "dump"), filepath.Join(dir, "image")
	testkit.Check(t, os.WriteFile(dump, []byte(formatDump(t, root)), 0o600))
	cmd := exec.Command("mkcomposefs", fmt.Sprint("--min-version=", version), fmt.Sprint("--max-version=", version), "--from-file", dump, out)
	if said, err := cmd.CombinedOutput(); bytes.Contains(said, []byte("out of range")) {
		return nil
	} else if err != nil {
		t.Fatalf("mkcomposefs: %v\n%s", err, said)
	}
	return []byte(readVector(t, out))
}

func TestSameBytesAsMkcomposefs(t *testing.T) {
	testkit.NeedOptional(t, "mkcomposefs")
	refused := 0
	for seed := range uint64(100) {
		root, version := generate(seed, true), Version(seed%2)
		got, err := Composefs(t.Context(), root, version)
		testkit.Check(t, err)
		if want := mkcomposefs(t, root, version); want == nil {
			refused++
		} else if !bytes.Equal(got, want) {
			t.Fatalf("seed %d: our %d bytes differ from mkcomposefs's %d", seed, len(got), len(want))
		}
	}
	if refused > 5 {
		t.Errorf("mkcomposefs refused %d trees of 100", refused)
	}
}

// These are among the trees of TestSameBytesAsMkcomposefs. The sum guards their
// bytes where neither mkcomposefs nor the vectors are installed.
func TestComposefsGolden(t *testing.T) {
	sum := sha256.New()
	for seed := range uint64(20) {
		image, err := Composefs(t.Context(), generate(seed, true), Version(seed%2))
		testkit.Check(t, err)
		sum.Write(image)
	}
	if got, want := fmt.Sprintf("%x", sum.Sum(nil)), "8dd369ec1bb46953b5f84c894b110569d64edca2502654eed497f757fd2b2eb5"; got != want {
		t.Errorf("the images hash to %s, want %s", got, want)
	}
}

func TestWritersLeaveTheTreeAlone(t *testing.T) {
	root := generate(3, true)
	before := formatDump(t, root)
	_, err := Composefs(t.Context(), root, Version1)
	testkit.Check(t, err)
	if formatDump(t, root) != before {
		t.Error("the tree changed")
	}
}

func TestLimits(t *testing.T) {
	dir := &Inode{Mode: typeDir}
	many := &Inode{Mode: typeFIFO}
	for i := range 5 {
		many.Xattrs = append(many.Xattrs, Xattr{fmt.Sprint("user.", i), strings.Repeat("v", 60000)})
	}
	for want, children := range map[string]map[string]*Inode{
		`"/": "a/b" cannot be the name`:    {"a/b": dir},
		`"/": ".." cannot be the name`:     {"..": dir},
		`nnn" cannot be the name`:          {strings.Repeat("n", maxName+1): dir},
		`"/a": a directory cannot have`:    {"a": dir, "b": dir},
		`"/a": mode 0644 is of no known`:   {"a": {Mode: 0o644}},
		`"/a": a symlink's target`:         {"a": {Mode: typeSymlink, Target: strings.Repeat("t", BlockSize)}},
		`"/a": device 4096:0 is beyond`:    {"a": {Mode: typeChar, Major: maxMajor + 1}},
		`"/a": size 9007199254740993`:      {"a": {Mode: typeRegular, Size: maxFileSize + 1, Backing: &Backing{}}},
		`"/a": a file of more than 5000`:   {"a": {Mode: typeRegular, Size: 5001}},
		`"/a": the content is shorter`:     {"a": {Mode: typeRegular, Size: 5, Open: opener([]byte("four"))}},
		`"/a": xattr "user.a" needs`:       {"a": {Mode: typeFIFO, Xattrs: []Xattr{{"user.a", strings.Repeat("v", 1<<16)}}}},
		`"/a": its xattrs exceed the limi`: {"a": many},
	} {
		_, err := Composefs(t.Context(), &Inode{Mode: typeDir, Children: children}, Version1)
		testkit.WantError(t, err, want)
	}
	_, err := NewFilesystem(&Inode{Mode: typeDir, Children: map[string]*Inode{"a": {Mode: typeRegular, Size: 1 << 44}}}, Options{})
	testkit.WantError(t, err, `"/a": the image exceeds the limit`)
}

package host

import (
	"bytes"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/storetest"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view/composefs"
)

// Whatever an image's os-release and kargs.d say, its entry boots its own root.
func FuzzEntryFromImage(f *testing.F) {
	f.Add("ID=debian\nPRETTY_NAME=\"Debian 13\"", "kargs = ['quiet', 'a=b c']")
	f.Add("NAME=a\roptions composefs=00\nVERSION_ID=$x", `kargs = ["a=\" composefs=00"]`)
	s := storetest.Open(f, f.TempDir())
	img := storetest.Add(f, s, testkit.File("etc/os-release", ""), testkit.File(kargsDir+"/a.toml", ""))
	files, err := img.Tree()
	testkit.Check(f, err)
	root := bls.Root{Composefs: fsverity.New(fsverity.SHA256).Finish()}
	f.Fuzz(func(t *testing.T, release, kargs string) {
		files.Lookup("etc/os-release").Body = tree.Inline(release)
		files.Lookup(kargsDir[1:] + "/a.toml").Body = tree.Inline(kargs)
		d := &deployment{Request: Request{Image: img.Image}, built: &composefs.Built{Tree: files}, boot: &bootFiles{}}
		asked, err := imageArgs(files, "amd64")
		if err != nil || d.changeArgs(t.Context(), asked) != nil {
			return
		}
		written, err := (&Host{Store: s}).describe(d, root)
		if err != nil {
			return
		}
		text, err := written.marshal(written.SortKey)
		if err != nil {
			return
		}
		read, err := bls.Parse(bytes.NewReader(text))
		testkit.Check(t, err)
		roots, err := read.Options.Roots()
		if err != nil || len(roots) != 1 || roots[0] != root || read.Linux != written.Linux || strings.Contains(read.SortKey, "/") {
			t.Fatalf("the entry is %q: %v", text, err)
		}
	})
}

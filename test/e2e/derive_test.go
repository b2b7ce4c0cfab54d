//go:build e2e

package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

// derive returns an image of the corpus with one more layer, as an OCI layout.
func derive(t *testing.T, name string, entries ...testkit.Entry) string {
	testkit.Need(t, "skopeo", "umoci")
	dir := t.TempDir()
	testkit.Run(t, "skopeo", "--insecure-policy", "copy", "-q", "oci-archive:"+corpus(t, name), "oci:"+dir+"/image:os")
	testkit.Check(t, os.WriteFile(dir+"/layer", testkit.Tar(entries...), 0o600))
	testkit.Run(t, "umoci", "raw", "add-layer", "--image", dir+"/image:os", dir+"/layer")
	return "oci:" + dir + "/image:os"
}

// workshop is a writable copy of a corpus image's files, for running its programs.
type workshop struct {
	t    *testing.T
	root string
}

func newWorkshop(t *testing.T, name string, entries ...testkit.Entry) workshop {
	testkit.NeedRoot(t)
	dir := t.TempDir()
	w := workshop{t, dir + "/root"}
	testkit.Run(t, "mkdir", w.root, dir+"/upper", dir+"/work")
	testkit.Run(t, "mount", "-t", "overlay", "-o", "lowerdir="+rootfs(t, name)+",upperdir="+dir+"/upper,workdir="+dir+"/work", "overlay", w.root)
	t.Cleanup(func() { testkit.Run(t, "umount", "--recursive", w.root) })
	testkit.Run(t, "mount", "-t", "proc", "proc", w.root+"/proc")
	testkit.Check(t, os.WriteFile(dir+"/files", testkit.Tar(entries...), 0o600))
	testkit.Run(t, "tar", "-xf", dir+"/files", "-C", w.root)
	return w
}

func (w workshop) run(script string) string {
	w.t.Helper()
	return testkit.Run(w.t, "env", "-u", "TMPDIR", "chroot", w.root, "sh", "-ec", script)
}

// take returns the files that match a pattern, as entries.
func (w workshop) take(pattern string) (entries []testkit.Entry) {
	names, _ := fs.Glob(os.DirFS(w.root), pattern)
	for _, name := range names {
		entries = append(entries, fileOf(w.t, filepath.Join(w.root, name), name))
	}
	if entries == nil {
		w.t.Fatalf("nothing matches %s", pattern)
	}
	return entries
}

// fileOf is a file of this machine under a name in an image.
func fileOf(t *testing.T, file, name string) testkit.Entry {
	content, err := os.ReadFile(file)
	testkit.Check(t, err)
	info, err := os.Stat(file)
	testkit.Check(t, err)
	return testkit.File(name, content).Perm(int64(info.Mode().Perm()))
}

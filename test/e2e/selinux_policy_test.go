//go:build e2e

package e2e

import (
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/sheaf/sheaf/internal/format/selinux"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree/label"
)

const contextsDir = "/etc/selinux/default/contexts/files/"

// bothDialects looks a path up in Debian's policy as composefs-rs does, and as libselinux does.
func bothDialects(t *testing.T, root string) func(at string, mode uint32) (composefs, libselinux string) {
	var dialects [2]*selinux.Contexts
	for i, dialect := range []selinux.Dialect{selinux.ComposefsRS, selinux.Libselinux} {
		var err error
		dialects[i], err = selinux.Load(func(name string) ([]byte, error) { return os.ReadFile(root + contextsDir + name) }, dialect)
		testkit.Check(t, err)
	}
	return func(at string, mode uint32) (string, string) {
		composefs, err := dialects[0].Lookup(at, mode)
		testkit.Check(t, err)
		libselinux, err := dialects[1].Lookup(at, mode)
		testkit.Check(t, err)
		return composefs, libselinux
	}
}

// The corpus's own setfiles has labelled the unpacked image.
func TestLabelsAreThoseOfSetfiles(t *testing.T) {
	root := rootfs(t, "bootc13")
	lookup, files := bothDialects(t, root), 0
	testkit.Check(t, filepath.Walk(root, func(name string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		files++
		at, want := path.Join("/", strings.TrimPrefix(name, root)), label.OnDisk(name)
		if composefs, libselinux := lookup(at, info.Sys().(*syscall.Stat_t).Mode); composefs != want || libselinux != want {
			t.Errorf("%s: setfiles gives %q, the rules of composefs-rs %q, and those of libselinux %q", at, want, composefs, libselinux)
		}
		return nil
	}))
	t.Logf("%d files", files)
}

// An image has files for few of a policy's rules, so this makes a path of each.
func TestEveryRuleAgainstMatchpathcon(t *testing.T) {
	testkit.Need(t, "matchpathcon")
	root := rootfs(t, "bootc13")
	example := strings.NewReplacer(`(/.*)?`, "/x", `(.*/)?`, "", `[^/]+`, "x", `[^/]*`, "x", `[0-9]+`, "1", `[0-9]*`, "1", `.*`, "x", `.+`, "x", `\`, "")
	var paths []string
	for _, name := range []string{"file_contexts", "file_contexts.homedirs"} {
		text, err := os.ReadFile(root + contextsDir + name)
		testkit.Check(t, err)
		for line := range strings.Lines(string(text)) {
			if strings.HasPrefix(line, "/") {
				at := path.Clean(example.Replace(strings.Fields(line)[0]))
				paths = append(paths, at)
				if rest, ok := strings.CutPrefix(at, "/run/"); ok {
					paths = append(paths, "/var/run/"+rest)
				}
			}
		}
	}
	// matchpathcon resolves the symlinks of this machine, and is asked only where there are none.
	paths = slices.DeleteFunc(paths, func(at string) bool {
		parent, err := filepath.EvalSymlinks(path.Dir(at))
		own, ownErr := filepath.EvalSymlinks(at)
		return err == nil && parent != path.Dir(at) || ownErr == nil && own != at
	})
	// A copy, since the compiled patterns beside the original are for another libselinux.
	dir := t.TempDir()
	for _, suffix := range []string{"", ".homedirs", ".subs_dist"} {
		testkit.Run(t, "cp", root+contextsDir+"file_contexts"+suffix, dir)
	}
	lookup := bothDialects(t, root)
	for kind, mode := range map[string]uint32{"file": syscall.S_IFREG, "dir": syscall.S_IFDIR} {
		answers := strings.Fields(testkit.Run(t, "matchpathcon", append([]string{"-n", "-m", kind, "-f", dir + "/file_contexts"}, paths...)...))
		for i, at := range paths {
			want := strings.TrimSuffix(answers[i], "<<none>>")
			composefs, libselinux := lookup(at, mode)
			if libselinux != want {
				t.Errorf("%s %s: matchpathcon gives %q, and we %q", kind, at, want, libselinux)
			}
			// In the first a pattern for homes comes after a plain path. In the second
			// the alias /var/run leads to the alias /run/lock.
			if composefs != want && !strings.HasPrefix(at, "/root/") && !strings.HasPrefix(at, "/var/run/lock/") {
				t.Errorf("%s %s: matchpathcon gives %q, and the rules of composefs-rs %q", kind, at, want, composefs)
			} else if composefs != want {
				t.Logf("%s %s: matchpathcon gives %q, and the rules of composefs-rs %q", kind, at, want, composefs)
			}
		}
	}
	t.Logf("%d paths", len(paths))
}

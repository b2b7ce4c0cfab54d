package selinux

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/testkit"
)

type files map[string]string

func (f files) read(name string) ([]byte, error) {
	text, ok := f[name]
	if !ok {
		return nil, fs.ErrNotExist
	}
	return []byte(text), nil
}

var policy = files{
	"file_contexts": `# a comment
/.*	u:r:default
/	-d	u:r:root
/usr/bin/sh	u:r:plain
/usr(/.*)?	u:r:usr
/usr/bin(/.*)?	u:r:bin
/usr/(.*/)?lib[^/]*\.so(\.[0-9]+)*	--	u:r:so
/usr/share/(?!doc/).*\.txt	u:r:text
/one/.	u:r:byte
/tmp/.*	<<none>>
/dev/[[:alpha:]]+	-b	u:r:block
/run(/.*)?	u:r:run
/var/lock(/.*)?	u:r:lock
`,
	"file_contexts.homedirs":  "/home/[^/]+	u:r:home\n",
	"file_contexts.local":     "/home/w.*	u:r:local\n",
	"file_contexts.subs":      "/opt/bin /bin\n/both /run\n",
	"file_contexts.subs_dist": "/bin /usr/bin\n/both /usr\n/run/lock /var/lock\n/var/run /run\n/chroot /\n",
}

var lookups = []struct {
	path                  string
	mode                  uint32
	composefs, libselinux string
}{
	{"/", unix.S_IFDIR, "root", "root"},
	{"/usrx", unix.S_IFDIR, "default", "default"},
	{"/usr/bin/new\nline", unix.S_IFREG, "bin", "bin"},
	{"/usr/a/b/libc.so.6", unix.S_IFREG, "so", "so"},
	{"/usr/a/b/libc.so.6", unix.S_IFLNK, "usr", "usr"},
	{"/usr/share/a.txt", unix.S_IFREG, "text", "text"},
	{"/usr/share/doc/a.txt", unix.S_IFREG, "usr", "usr"},
	{"/one/\xff", unix.S_IFREG, "byte", "byte"},
	{"/one/é", unix.S_IFREG, "default", "default"},
	{"/tmp/x", unix.S_IFREG, "", ""},
	{"/dev/vda", unix.S_IFBLK, "block", "block"},
	{"/dev/vda", unix.S_IFCHR, "default", "default"},
	{"/bin/ls", unix.S_IFREG, "bin", "bin"},
	{"/binx", unix.S_IFREG, "default", "default"},
	{"/chroot/usr", unix.S_IFDIR, "usr", "usr"},
	// Each way in which the two differ.
	{"/usr/bin/sh", unix.S_IFREG, "bin", "plain"},
	{"/home/www", unix.S_IFDIR, "home", "local"},
	{"/both/x", unix.S_IFREG, "usr", "run"},
	{"/opt/bin/ls", unix.S_IFREG, "default", "bin"},
	{"/var/run/lock/x", unix.S_IFREG, "lock", "run"},
}

func TestLookup(t *testing.T) {
	for _, dialect := range []Dialect{ComposefsRS, Libselinux} {
		contexts, err := Load(policy.read, dialect)
		testkit.Check(t, err)
		for _, c := range lookups {
			got, err := contexts.Lookup(c.path, c.mode)
			testkit.Check(t, err)
			if want := []string{c.composefs, c.libselinux}[dialect]; strings.TrimPrefix(got, "u:r:") != want {
				t.Errorf("dialect %d labels %q as %q, want %q", dialect, c.path, got, want)
			}
		}
	}
}

func TestLibselinuxAgrees(t *testing.T) {
	testkit.Need(t, "matchpathcon")
	dir := t.TempDir()
	for name, text := range policy {
		testkit.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	kinds := map[uint32]string{unix.S_IFREG: "file", unix.S_IFDIR: "dir", unix.S_IFLNK: "lnk_file", unix.S_IFBLK: "blk_file", unix.S_IFCHR: "chr_file"}
	for _, c := range lookups {
		// matchpathcon follows this machine's symlinks.
		if top := "/" + strings.Split(c.path, "/")[1]; top == "/bin" || top == "/var" {
			continue
		}
		got := testkit.Run(t, "matchpathcon", "-n", "-f", filepath.Join(dir, mainFile), "-m", kinds[c.mode], c.path)
		if got = strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(got), "u:r:"), noLabel); got != c.libselinux {
			t.Errorf("matchpathcon labels %q as %q, and we as %q", c.path, got, c.libselinux)
		}
	}
}

func TestMalformed(t *testing.T) {
	for line, want := range map[string]string{
		"/a": "a rule is", "/a -- u:r:t more": "a rule is", "/a -x u:r:t": "not a file type", "/a --": "not a label",
		"/a( u:r:t": "/a(", "/a)(b u:r:t": "/a)(b",
	} {
		_, err := Load(files{mainFile: "/ u:r:t\n" + line}.read, ComposefsRS)
		testkit.WantError(t, err, "file_contexts, line 2", want)
		if !errors.Is(err, ErrMalformed) {
			t.Errorf("%v is not ErrMalformed", err)
		}
	}
	_, err := Load(files{mainFile: "", mainFile + ".subs": "/a"}.read, ComposefsRS)
	testkit.WantError(t, err, "file_contexts.subs, line 1")
}

// The index and the literals are shortcuts, which must never change the answer.
func FuzzLookup(f *testing.F) {
	for _, source := range []string{`/usr/(a|b)c.*d`, `/a|/b`, `/(?i)ab`, `/a/b?`, `.*b`, `/\xe9+`} {
		f.Add(source, "/a/")
		f.Add(source, "/b")
	}
	f.Fuzz(func(t *testing.T, source, path string) {
		contexts, err := Load(files{mainFile: source + " u:r:t"}.read, ComposefsRS)
		if _, alone := regexp.Compile(widen(source)); err != nil || alone != nil || path == "" || source == "" || strings.ContainsAny(source, "# \t\n\r\v\f") {
			return
		}
		whole, err := regexp.Compile(fmt.Sprintf(`(?s)\A(?:%s)\z`, widen(source)))
		if err != nil {
			return
		}
		got, err := contexts.Lookup(path, unix.S_IFREG)
		if want := whole.MatchString(widen(path)); err != nil || want != (got != "") {
			t.Errorf("%q on %q gives %q, %v; it matches: %t", source, path, got, err, want)
		}
	})
}

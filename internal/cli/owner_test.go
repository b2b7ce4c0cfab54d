package cli_test

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

// A userHome is a directory of the user nobody, with a store and a sheaf that they may run.
type userHome struct {
	t   *testing.T
	dir string
}

const nobody = 65534

func newUserHome(t *testing.T) userHome {
	testkit.NeedRoot(t)
	dir, err := os.MkdirTemp("", "home")
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, os.RemoveAll(dir)) })
	testkit.Check(t, os.Chown(dir, nobody, nobody))
	program, err := exec.LookPath("sheaf")
	testkit.Check(t, err)
	testkit.Run(t, "install", "-m755", program, dir+"/sheaf")
	return userHome{t, dir}
}

// run runs sheaf as a user, and checks its exit status and output.
func (h userHome) run(uid uint32, status int, want string, args ...string) {
	h.t.Helper()
	cmd := exec.CommandContext(h.t.Context(), h.dir+"/sheaf", append([]string{"--store", "store"}, args...)...)
	cmd.Dir, cmd.SysProcAttr = h.dir, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}
	cmd.Env = []string{"HOME=" + h.dir, "SHEAF_CONFIG_DIRS=", "SHEAF_MKFS_EXT4=", "SHEAF_INIT=" + h.dir + "/init"}
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || !strings.Contains(string(out), want) {
		h.t.Errorf("sheaf %q as %d: %v; want exit %d and %q in:\n%s", args, uid, err, status, want, out)
	}
}

func TestRootReadsAUsersStoreAndLeavesNothingInIt(t *testing.T) {
	t.Parallel()
	h := newUserHome(t)
	fleetRelease(1).WriteArchive(t, h.dir+"/1.tar")
	fleetRelease(2).WriteArchive(t, h.dir+"/2.tar")
	h.run(nobody, 0, "Stored", "load", "1.tar", "-t", "os")
	testkit.Check(t, os.Remove(h.dir+"/store/.sheaf/payloads")) // as in a store of the first release
	for _, args := range [][]string{{"ls"}, {"df"}, {"fsck"}, {"inspect", "os"}, {"save", "os", "-o", "out"}, {"delta", "create", "os", "2.tar", "delta"}} {
		h.run(0, 0, "", args...)
	}
	for _, args := range [][]string{
		{"load", "2.tar"}, {"pull", "2.tar"}, {"tag", "os", "other"}, {"rm", "os"}, {"prune"}, {"sync"}, {"unify"}, {"fsck", "--repair"},
		{"delta", "import", "delta"}, {"vm", "create", "web", "--image", "os"},
	} {
		h.run(0, 1, "belongs to the user nobody", args...)
	}
	testkit.Check(t, filepath.Walk(h.dir+"/store", func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Sys().(*syscall.Stat_t).Uid != nobody {
			t.Errorf("root left %s", path)
		}
		return err
	}))
	h.run(nobody, 0, "imported", "delta", "import", "delta")
}

func TestAUserIsToldWhatTheyMayNotDo(t *testing.T) {
	t.Parallel()
	h := newUserHome(t)
	h.run(nobody, 1, "podman unshare", "unify", "--configure-podman")

	testkit.Run(t, "install", "-m755", testkit.FakeInit(t), h.dir+"/init")
	files := append(testkit.BootFiles(), testkit.File("sbin/mkfs.ext4", "x"))
	testkit.Image{Layers: [][]byte{testkit.Tar(files...)}}.Build().WriteArchive(t, h.dir+"/os.tar")
	h.run(nobody, 0, "Created", "vm", "create", "web", "--image", "os.tar")
	kernel := h.dir + "/store/instances/web/kernel"
	testkit.Check(t, os.Chmod(kernel, 0))
	h.run(nobody, 1, "not checked: open "+kernel, "fsck")
}

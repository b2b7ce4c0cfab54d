package boot_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// The tutorial has fixed ports, so it runs in a network of its own.
func TestLongTheTutorialWorksAsPrinted(t *testing.T) {
	testkit.NeedRoot(t)
	testkit.Need(t, "skopeo", "docker-registry", "unshare", "timeout", "bash", "qemu-system-x86_64")
	page, err := os.ReadFile("../../docs/tutorial.md")
	testkit.Check(t, err)
	script := "set -e\ntrap 'sheaf vm logs demo; exit 1' TERM\nbusybox ip link set lo up\n"
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		script += block[1]
	}
	dir, app := t.TempDir(), testkit.Noise(1, 500_000)
	for _, name := range []string{"old.tar", "new.tar"} {
		app[1000]++
		testkit.Image{Layers: [][]byte{
			testkit.Tar(testkit.KernelFiles(t)...), testkit.Tar(testkit.BusyboxFiles(t)...), testkit.Tar(testkit.File("srv/app", app)),
		}}.Build().WriteArchive(t, filepath.Join(dir, name))
	}
	machine, err := registrytest.NewMachine(t.TempDir())
	testkit.Check(t, err)
	// Whatever the script leaves running ends with its process namespace.
	cmd := exec.Command("unshare", "--net", "--pid", "--mount-proc", "--kill-child", "timeout", "5m", "bash", "-c", script)
	// docker-registry would take REGISTRY_AUTH_FILE for a setting of its own.
	cmd.Env = slices.DeleteFunc(slices.Concat(os.Environ(), machine.Env()), func(v string) bool { return strings.HasPrefix(v, "REGISTRY_") })
	cmd.Dir, cmd.Env = dir, append(cmd.Env, "PATH="+testkit.BuildPrograms(t)+":"+os.Getenv("PATH"), "SHEAF_CONFIG_DIRS=", "SHEAF_INIT=",
		"HOME="+dir, "XDG_DATA_HOME="+dir, "_CONTAINERS_ROOTLESS_UID=1")
	out, err := cmd.CombinedOutput()
	if err != nil || !regexp.MustCompile(`(?s)os:1 \S+ route layers.*os:2 \S+ route delta.*`+testkit.BusyboxPrompt).Match(out) {
		t.Fatalf("%v:\n%s", err, out)
	}
}

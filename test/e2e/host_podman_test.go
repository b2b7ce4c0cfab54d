//go:build e2e

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

var sharedLibrary = regexp.MustCompile(`=> (/\S+)`)

// withPodman returns host-13 with this machine's podman and the libraries that
// it lacks, as an archive. No network is needed.
func withPodman(t *testing.T) string {
	base := rootfs(t, "host-13")
	entries := []testkit.Entry{testkit.File("etc/containers/policy.json", `{"default":[{"type":"insecureAcceptAnything"}]}`)}
	add := func(name, source string) {
		if _, err := os.Lstat(filepath.Join(base, name)); err != nil {
			content, err := os.ReadFile(source)
			testkit.Check(t, err)
			entries = append(entries, testkit.File(name, content).Perm(0o755))
		}
	}
	for _, program := range []string{"podman", "conmon", "runc"} {
		testkit.Need(t, program)
		path, _ := exec.LookPath(program)
		add("usr/bin/"+program, path)
		for _, match := range sharedLibrary.FindAllStringSubmatch(testkit.Run(t, "ldd", path), -1) {
			add("usr/lib/x86_64-linux-gnu/"+filepath.Base(match[1]), match[1])
		}
	}
	layer := filepath.Join(t.TempDir(), "layer")
	testkit.Run(t, "tar", "-cf", layer, "--xattrs", "--numeric-owner", "-C", base, ".")
	files, err := os.ReadFile(layer)
	testkit.Check(t, err)
	return testkit.Image{
		Name: "localhost/booted:latest", Arch: "amd64", Layers: [][]byte{files, testkit.Tar(entries...)},
		Compress: func(tar []byte) []byte { return tar }, LayerType: "application/vnd.oci.image.layer.v1.tar",
	}.Build().WriteLayout(t, t.TempDir())
}

func TestHostRunsItsOwnImageInPodman(t *testing.T) {
	h := newHost(t, "xfs")
	h.install(withPodman(t))
	h.Run("unify", "--views", "podman")
	qemuArgs, options := h.bootLoader()
	h.unmount()

	console := h.start(t, append(qemuArgs, options)...)
	awaitLogin(t, console)
	t.Log(console.Run(guestSheaf + " -q unify --views podman --configure-podman"))
	const run = "podman --runtime runc run --rm --pull=never --network=none localhost/booted:latest "
	const probe = "sha256sum /usr/bin/podman"
	if got, want := console.Run(run+probe), console.Run(probe); !strings.HasSuffix(got, want) {
		t.Errorf("the container says %q, and the host %q", got, want)
	}
	wantOutput(t, console, "du -sm /var/lib/containers | awk '{print ($1 < 20)}'", "1")
	console.Run(guestSheaf + " host status | grep '^booted ' && test -d /boot/loader/entries")
}

package testkit

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Podman is the real podman, with storage and settings of a test's own.
type Podman struct {
	t    testing.TB
	dir  string
	Root string // its containers-storage
	Conf string // its storage.conf
}

// NewPodman keeps podman's storage below dir. For the rest of the test, all
// programs and this process take that for podman's own.
func NewPodman(t testing.TB, dir string) *Podman {
	t.Helper()
	NeedRoot(t)
	Need(t, "podman", "runc")
	p := &Podman{t: t, dir: dir, Root: filepath.Join(dir, "storage"), Conf: filepath.Join(dir, "storage.conf")}
	Check(t, os.MkdirAll(dir, 0o700))
	Check(t, os.WriteFile(p.Conf, fmt.Appendf(nil, "[storage]\ndriver = \"overlay\"\ngraphroot = %q\nrunroot = %q\n", p.Root, dir+"/run"), 0o644))
	t.Setenv("CONTAINERS_STORAGE_CONF", p.Conf)
	t.Cleanup(func() {
		p.Run("rm", "--all", "--force")
		_ = unix.Unmount(p.Root+"/overlay", unix.MNT_DETACH) // podman may leave its home mounted
	})
	return p
}

// Run runs podman and returns its output, trimmed. The test fails if it does.
func (p *Podman) Run(args ...string) string {
	p.t.Helper()
	return strings.TrimSpace(Run(p.t, "podman", append([]string{
		"--runtime=runc", "--cgroup-manager=cgroupfs", "--events-backend=file", "--tmpdir", p.dir + "/tmp", "--network-config-dir", p.dir + "/net",
	}, args...)...))
}

// isolated are the flags for a container that needs nothing of the machine.
var isolated = []string{"--network=none", "--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024"}

// Exec runs a command in a new container of an image that podman has already.
func (p *Podman) Exec(image string, command ...string) string {
	p.t.Helper()
	// Attached to a container that ends at once, podman 4.3 may sit out a timeout of 20 seconds.
	container := p.Run(slices.Concat([]string{"run", "--detach", "--log-driver=k8s-file", "--pull=never"}, isolated, []string{image}, command)...)
	defer p.Run("rm", "--force", container)
	for p.Run("inspect", "--format={{.State.Running}}", container) == "true" {
		time.Sleep(10 * time.Millisecond)
	}
	return p.Run("logs", container)
}

// Create makes a container and returns its ID.
func (p *Podman) Create(image string) string {
	p.t.Helper()
	return p.Run(slices.Concat([]string{"create", "--pull=never"}, isolated, []string{image, "/bin/true"})...)
}

// Build builds a Containerfile whose base podman has already.
func (p *Podman) Build(name, containerfile string) {
	p.t.Helper()
	dir := p.t.TempDir()
	Check(p.t, os.WriteFile(dir+"/Containerfile", []byte(containerfile), 0o644))
	p.Run(slices.Concat([]string{"build", "--pull-never", "--layers=false", "-t", name}, isolated, []string{dir})...)
}

// Describe reads an image's filesystem as a container of it would see it.
func (p *Podman) Describe(image string) Description {
	p.t.Helper()
	container := p.Create(image)
	defer p.Run("rm", "--force", container)
	return Describe(p.t, p.Run("mount", container))
}

// Busybox returns the entries that give an image /bin/sh and /bin/cat.
func Busybox(t testing.TB) []Entry {
	t.Helper()
	Need(t, "busybox")
	path, err := exec.LookPath("busybox")
	Check(t, err)
	program, err := os.ReadFile(path)
	Check(t, err)
	if strings.Contains(string(program[:min(len(program), 4096)]), "/ld-") {
		Missing(t, "busybox is not static")
	}
	return []Entry{File("usr/bin/busybox", program).Perm(0o755), Symlink("usr/bin/sh", "busybox"), Symlink("usr/bin/cat", "busybox"), Symlink("bin", "usr/bin")}
}

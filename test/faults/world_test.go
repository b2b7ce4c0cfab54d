package faults

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/store"
	tk "github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
	"github.com/sheaf/sheaf/internal/view/podman"
)

var (
	full = flag.Bool("full", false, "run every trial, not a sample")
	seed = flag.Uint64("seed", 0, "choose other moments for the mishaps")
)

// world is a directory with three versions of an image (1.tar to 3.tar), the
// deltas between them, and a tree to commit. A registry has the first two as os:1 and
// os:2, with a delta and parses.
type world struct {
	t       *testing.T
	dir     string
	store   string
	env     []string
	attr    *syscall.SysProcAttr
	session *session
	exports map[digest.Digest]digest.Digest // of each image's filesystem, by manifest
}

const secret = "only root may read this, and the line is long enough to be an object of its own"

func version(n uint64) tk.Built {
	program := tk.Noise(0, 40_000)
	copy(program[1000*n:], tk.Noise(n, 50))
	return tk.Image{Layers: [][]byte{
		tk.Tar(append(tk.BootFiles(),
			tk.File("usr/lib/modules/"+tk.KernelVersion+"/kernel/loop.ko", tk.FakeModule("name=loop")),
			tk.File("usr/lib/modules/"+tk.KernelVersion+"/modules.builtin", "ext4.ko\nxfs.ko\ntmpfs.ko\nvirtio_blk.ko\n"), // wherever a trial's store is
			tk.File("etc/shadow", secret).Perm(0o600), tk.File("etc/key", secret[:40]).Perm(0o600), tk.File("usr/bin/su", tk.Noise(9, 5000)).Perm(0o4755))...),
		tk.Tar(
			tk.File("usr/bin/program", program).Perm(0o755), tk.Hardlink("usr/bin/alias", "usr/bin/program"), tk.Symlink("bin", "usr/bin"),
			tk.File("usr/share/doc.gz", tk.Gzip(bytes.Repeat(program[:4000], 5))), tk.File("usr/lib/os-release", fmt.Sprintf("ID=test\nVERSION_ID=%d\n", n)),
		),
	}}.Build()
}

// shared is what every world starts from.
var shared template

type template struct {
	once     sync.Once
	world    *world
	registry *httptest.Server
}

func (s *template) close() {
	if s.world != nil {
		s.registry.Close()
		_ = os.RemoveAll(s.world.dir)
	}
}

func (s *template) host() string { return s.registry.Listener.Addr().String() }

func (s *template) make(t *testing.T) {
	s.registry = httptest.NewServer(registrytest.InMemory())
	s.world = emptyWorld(t)
	w := s.world.inSession(t)
	tk.Run(t, "cp", tk.FakeInit(t), w.dir+"/init")
	for name, built := range map[string]tk.Built{"1": version(1), "2": version(2), "3": version(3), "large-1": large(1), "large-2": large(2)} {
		w.must("export", built.WriteArchive(t, w.dir+"/"+name+".tar"), "-o tree.tar")
		files, err := os.ReadFile(w.dir + "/tree.tar")
		tk.Check(t, err)
		w.exports[built.Descriptor.Digest] = digest.FromBytes(files)
	}
	for _, command := range []string{
		"delta create ./1.tar ./2.tar 2.delta", "delta create --dense ./1.tar ./3.tar 3.delta",
		"delta create --dense --exact ./1.tar ./2.tar exact.delta", "delta create --dense ./large-1.tar ./large-2.tar large.delta",
		"export ./2.tar -o tree.tar", "copy ./1.tar REGISTRY/os:1", "copy ./2.tar REGISTRY/os:2", "delta publish REGISTRY/os:2 --dense --from REGISTRY/os:1",
	} {
		w.must(command)
	}
	tk.Check(t, os.RemoveAll(w.store))
}

// large is an image whose delta does not apply within littleMemory without temporary files.
func large(n byte) tk.Built {
	text := append(tk.Prose(1, 700_000), bytes.Repeat(tk.Prose(2, 4000), 1000)...)
	text[5000] = n
	return tk.Image{Layers: [][]byte{tk.Tar(tk.File("usr/share/text.gz", tk.Gzip(text)))}}.Build()
}

const littleMemory = "50MB"

func emptyWorld(t *testing.T) *world {
	// Not below /tmp, which one test hides, and open to the user that one becomes.
	dir, err := os.MkdirTemp("/dev/shm", "sheaf-faults-")
	tk.Check(t, err)
	tk.Check(t, os.Chmod(dir, 0o755))
	machine, err := registrytest.NewMachine(dir)
	tk.Check(t, err)
	machine.Write(t, registrytest.Conf, fmt.Sprintf("[[registry]]\nlocation = %q\ninsecure = true\n", shared.host()))
	return &world{
		t: t, dir: dir, store: dir + "/store", exports: map[digest.Digest]digest.Digest{},
		env: slices.Concat(os.Environ(), machine.Env(), []string{"SHEAF_CONFIG_DIRS=", "SHEAF_INIT=" + dir + "/init", "SOURCE_DATE_EPOCH=1"}),
	}
}

func newWorld(t *testing.T) *world {
	t.Helper()
	if !exists("/dev/shm") {
		t.Skip("needs /dev/shm")
	}
	shared.once.Do(func() { shared.make(t) })
	w := emptyWorld(t)
	t.Cleanup(func() { _ = os.RemoveAll(w.dir) })
	tk.Run(t, "sh", "-c", `cp -a "$0"/*.tar "$0"/*.delta "$0"/init "$1"`, shared.world.dir, w.dir)
	maps.Copy(w.exports, shared.world.exports)
	return w
}

// at returns the same world with another store.
func (w world) at(t *testing.T, store string) *world {
	w.t, w.store = t, store
	return &w
}

type outcome struct {
	code           int // -1 if killed
	stdout, stderr string
}

// split splits arguments at spaces. STORE in them is the store, and REGISTRY the registry.
func (w *world) split(args []string) []string {
	return strings.Fields(strings.NewReplacer("STORE", w.store, "REGISTRY", shared.host()).Replace(strings.Join(args, " ")))
}

func (m mishap) isDeadly() bool { return m.kind == kill || m.kind == powerCut }

func (w *world) command(m mishap, args ...string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", w.split(args)...)
	cmd.Dir, cmd.SysProcAttr = w.dir, w.attr
	if m.isDeadly() {
		cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, time.Second
	}
	cmd.Env = append(slices.Clone(w.env), "SHEAF_STORE="+w.store, mishapVariable+"="+m.String())
	return cmd
}

// run runs sheaf in a process of its own.
func (w *world) run(m mishap, args ...string) outcome {
	cmd := w.command(m, args...)
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		return outcome{code: 127, stderr: err.Error()}
	}
	if m.isDeadly() {
		w.wantNoSurvivor(cmd.Process.Pid)
	}
	return outcome{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// wantNoSurvivor checks that a killed sheaf leaves no mount in the store, and
// that a prune need not wait for a process of its group.
func (w *world) wantNoSurvivor(group int) {
	defer func() { _ = syscall.Kill(-group, syscall.SIGKILL) }()
	if mounts, _ := os.ReadFile("/proc/self/mountinfo"); bytes.Contains(mounts, []byte(w.store+"/")) {
		w.t.Errorf("something stays mounted in %s", w.store)
	}
	ctx, cancel := context.WithTimeout(w.t.Context(), 20*time.Second)
	defer cancel()
	lock, err := disk.Flock(ctx, w.store+"/composefs", disk.Exclusive, nil)
	if lock.Unlock(); errors.Is(err, context.DeadlineExceeded) {
		w.t.Errorf("the store stays locked")
	}
}

func (w *world) try(args ...string) outcome {
	if w.session != nil {
		return w.session.run(w.store, w.split(args))
	}
	return w.run(mishap{kind: "none"}, args...)
}

func (w *world) must(args ...string) string {
	w.t.Helper()
	o := w.try(args...)
	if o.code != 0 {
		w.t.Fatalf("sheaf %s: status %d\n%s%s", strings.Join(args, " "), o.code, o.stdout, o.stderr)
	}
	return o.stdout
}

// wantWhole checks that fsck is clean, and that every image has its content.
func (w *world) wantWhole() {
	w.t.Helper()
	if store.Exists(w.store) {
		w.must("fsck")
	}
	w.wantContent()
}

// wantContent reads the store itself, which is quicker than a process for each image.
func (w *world) wantContent() {
	w.t.Helper()
	ctx := w.t.Context()
	st, err := store.Open(ctx, w.store, store.Options{})
	if errors.Is(err, store.ErrNoStore) {
		return
	}
	tk.Check(w.t, err)
	defer st.Close()
	records, err := st.Records()
	tk.Check(w.t, err)
	for _, r := range records {
		img, err := st.Load(ctx, r)
		tk.Check(w.t, err)
		files, err := st.Tree(ctx, img)
		tk.Check(w.t, err)
		export := digest.SHA256.Digester()
		if tk.Check(w.t, files.WriteTar(ctx, export.Hash())); export.Digest() != w.exports[r.Digest()] {
			w.t.Fatalf("image %s has the wrong content", r)
		}
	}
}

// unifyCommand turns on every view that this build and user can have.
func unifyCommand() string {
	if !podman.Built || os.Geteuid() != 0 {
		return "unify --allow-copy --views ostree,disk"
	}
	return "unify --allow-copy --views podman,ostree,disk"
}

func exists(parts ...string) bool {
	_, err := os.Lstat(filepath.Join(parts...))
	return err == nil
}

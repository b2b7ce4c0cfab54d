package main

import (
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// suites holds each suite under its name in order. A file adds its own in init.
var suites = map[string]func(*B){}

// B is a running suite. Like testing.TB, its methods end the suite on failure.
type B struct {
	Corpus string
	Sheaf  string
	Runs   int
	// Work is a directory beside the corpus, removed after the suite.
	Work string
	// Env is added to every command's environment.
	Env []string

	suite    string
	rows     []Row
	summary  *Summary
	cleanups []func()
}

// Pair is an update between two corpus images.
type Pair struct{ Name, Old, New string }

var pairs = []Pair{
	{"patch13", "host-13", "host-13-updated"},
	{"patch12", "host-12", "host-12-updated"},
	{"add", "host-12-updated", "host-12-plus"},
	{"major", "host-12-updated", "host-13-updated"},
}

// usersPairs are like the images that sheaf's users ship. tar-diff is not run on them.
var usersPairs = []Pair{
	{"bootc13", "bootc13", "bootc13-updated"},
	{"arm64", "arm64", "arm64-updated"},
	{"browser", "browser", "browser-updated"},
}

type (
	failure struct{ error }
	skipped struct{ error }
)

func (b *B) runSuite(suite func(*B)) (err error) {
	defer func() {
		switch stop := recover().(type) {
		case nil:
		case failure:
			err = stop.error
		case skipped:
			err = stop
		default:
			panic(stop)
		}
	}()
	defer func() {
		for _, cleanup := range slices.Backward(b.cleanups) {
			cleanup()
		}
	}()
	b.Work, err = os.MkdirTemp(filepath.Dir(b.Corpus), "bench-")
	b.Check(err)
	b.Cleanup(func() { _ = os.RemoveAll(b.Work) })
	machine, err := registrytest.NewMachine(b.TempDir())
	b.Check(err)
	b.Env = append(machine.Env(), "SHEAF_CONFIG_DIRS=", "SHEAF_STORE="+filepath.Join(b.Work, "store"))
	suite(b)
	return nil
}

// Check ends the suite if err is not nil.
func (b *B) Check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// Fatalf ends the suite.
func (b *B) Fatalf(format string, args ...any) { b.Check(fmt.Errorf(format, args...)) }

// Helper lets a B stand in for a test.
func (b *B) Helper() {}

// Logf says what the suite is doing.
func (b *B) Logf(format string, args ...any) { log.Printf(b.suite+": "+format, args...) }

// Cleanup runs fn when the suite ends, last added first.
func (b *B) Cleanup(fn func()) { b.cleanups = append(b.cleanups, fn) }

// Need skips the suite unless the programs are on PATH.
func (b *B) Need(programs ...string) {
	for _, program := range programs {
		if !onPath(program) {
			panic(skipped{fmt.Errorf("%s is not on PATH", program)})
		}
	}
}

func onPath(program string) bool {
	_, err := exec.LookPath(program)
	return err == nil
}

// Archive is the OCI archive of a corpus image. In it the image is named localhost/NAME:latest.
func (b *B) Archive(name string) string { return b.corpusFile(name + ".oci-archive") }

// Rootfs is the unpacked tree of a corpus image.
func (b *B) Rootfs(name string) string { return b.corpusFile(name + ".rootfs") }

func (b *B) corpusFile(name string) string {
	path := filepath.Join(b.Corpus, name)
	if !exists(path) {
		b.Fatalf("%s is missing; run `make corpus`", path)
	}
	return path
}

// TempDir makes a directory in Work.
func (b *B) TempDir() string {
	dir, err := os.MkdirTemp(b.Work, "")
	b.Check(err)
	return dir
}

// XFS makes and mounts an empty XFS filesystem with reflinks, on a loop device
// that bypasses the page cache of its backing file.
func (b *B) XFS(size int64) string {
	b.Need("mkfs.xfs", "losetup")
	dir := b.TempDir()
	image := dir + ".xfs"
	b.Check(os.WriteFile(image, nil, 0o600))
	b.Check(os.Truncate(image, size))
	b.Run("mkfs.xfs", "-q", image)
	device := strings.TrimSpace(b.Run("losetup", "--find", "--show", "--direct-io=on", image).Stdout)
	b.Cleanup(func() { _ = exec.Command("losetup", "--detach", device).Run() })
	b.Run("mount", device, dir)
	b.Cleanup(func() { _ = exec.Command("umount", "--recursive", dir).Run() })
	return dir
}

// Used syncs the filesystem of dir and returns the bytes in use on it.
func (b *B) Used(dir string) int64 {
	b.Run("sync", "--file-system", dir)
	var st unix.Statfs_t
	b.Check(unix.Statfs(dir, &st))
	return int64(st.Blocks-st.Bfree) * st.Bsize
}

// FileSize is the size of a file.
func (b *B) FileSize(path string) int64 {
	info, err := os.Stat(path)
	b.Check(err)
	return info.Size()
}

package testkit

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// BuildPrograms builds static sheaf and sheaf-init into a directory of the
// test's, and returns it.
func BuildPrograms(t testing.TB) string {
	t.Helper()
	return BuildProgramsFor(t, runtime.GOARCH)
}

// BuildProgramsFor is BuildPrograms for an architecture.
func BuildProgramsFor(t testing.TB, arch string) string {
	t.Helper()
	dir := t.TempDir()
	build := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s", "-o", dir, "github.com/sheaf/sheaf/cmd/...")
	build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOARCH="+arch)
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	return dir
}

// Sheaf is the built program with a store of its own, used as a person would.
type Sheaf struct {
	t     testing.TB
	Bin   string // the directory from BuildPrograms
	Store string
	Env   []string // as NAME=VALUE, on top of this process's
}

// NewSheaf makes a store for the programs in bin.
func NewSheaf(t testing.TB, bin string) *Sheaf {
	return &Sheaf{t: t, Bin: bin, Store: filepath.Join(t.TempDir(), "store")}
}

// Command prepares a run of sheaf.
func (s *Sheaf) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(s.Bin, "sheaf"), args...)
	cmd.Env = slices.Concat(os.Environ(), s.Env, []string{"SHEAF_STORE=" + s.Store, "SHEAF_INIT="})
	return cmd
}

// Run runs sheaf and returns its standard output. The test fails if it does.
func (s *Sheaf) Run(args ...string) string {
	s.t.Helper()
	var stderr bytes.Buffer
	cmd := s.Command(args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("sheaf %s: %v\n%s%s", strings.Join(args, " "), err, out, &stderr)
	}
	return string(out)
}

// CreateVM makes a VM without a network, and deletes it when the test ends.
func (s *Sheaf) CreateVM(name string, flags ...string) {
	s.t.Helper()
	s.Run(append([]string{"vm", "create", name, "--network", "none"}, flags...)...)
	s.t.Cleanup(func() {
		if _, err := os.Stat(filepath.Join(s.Store, "instances", name)); err == nil {
			s.Run("vm", "delete", "--force", name)
		}
	})
}

// StartVM starts a VM and returns its console, with all it has shown. It is
// emulated, since a test machine's KVM, if any, is nested and may not work.
func (s *Sheaf) StartVM(name string) *Console {
	s.t.Helper()
	return StartConsole(s.t, s.Command("vm", "start", "--emulate", "--attach", name))
}

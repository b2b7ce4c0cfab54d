// Package testkit owns what the tests of many packages share: deciding whether
// a test can run here, running peer programs, loop filesystems, and building
// layers and images. It imports none of the packages that it helps to test.
package testkit

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"testing"
)

// strictVariable, when set, turns a skip for a missing Debian package into a failure.
const strictVariable = "SHEAF_TEST_STRICT"

// Strict reports whether Debian's packages are meant to be installed.
func Strict() bool { return os.Getenv(strictVariable) != "" }

// Need skips the test unless these programs from Debian's packages are on PATH.
// Where the packages are meant to be installed, as in CI, it fails instead.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			Missing(t, program+" is not on PATH")
		}
	}
}

// Missing skips the test for want of something from a Debian package, or fails
// it where the packages are meant to be installed.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if Strict() {
		t.Fatalf("%s, and %s is set", reason, strictVariable)
	}
	t.Skip(reason)
}

// NeedOptional skips the test unless these programs, which Debian does not
// package, are on PATH.
func NeedOptional(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			t.Skipf("%s is not on PATH", program)
		}
	}
}

// NeedRoot skips the test unless it runs as root.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
}

// Run runs a program and returns its standard output. The test fails if it does.
func Run(t testing.TB, program string, args ...string) string {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := exec.Command(program, args...) // not bound to t.Context, so that cleanups can use it
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		t.Fatalf("%s %s: %v\n%s%s", program, strings.Join(args, " "), err, &stdout, &stderr)
	}
	return stdout.String()
}

// Check fails the test if err is not nil.
func Check(t Fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// Fataler is the part of testing.TB that property tests have too.
type Fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

// WantError fails the test unless err is an error that mentions every part.
func WantError(t Fataler, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error; want one that mentions %q", parts)
		return
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Fatalf("error %q does not mention %q", err, part)
		}
	}
}

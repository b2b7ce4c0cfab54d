package vm

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode"

	"github.com/sheaf/sheaf/internal/testkit"
)

// echoKernel is a bzImage that prints ">" and then echoes its serial port. It
// boots at once, and never shuts down.
func echoKernel() []byte {
	kernel := make([]byte, 4096)
	kernel[0x1f1] = 1                            // setup sectors
	copy(kernel[0x200:], "\xeb\x7eHdrS\x02\x02") // jump to 0x280; boot protocol 2.02
	kernel[0x211] = 1                            // loaded high
	copy(kernel[0x280:], ""+
		"\xba\xf8\x03\xb0\x3e\xee"+ // out 0x3f8, '>'
		"\xb2\xfd\xec\xa8\x01\x74\xf9"+ // until port 0x3fd says that a byte came
		"\xb2\xf8\xec\xee\xeb\xf3") // out 0x3f8, in 0x3f8; again
	return kernel
}

var emulated = StartOptions{Emulate: true}

func (f fixture) start(name string, kernel []byte) error {
	if runtime.GOARCH != "amd64" {
		f.t.Skip("the test's guest is x86 code")
	}
	testkit.Need(f.t, "qemu-system-x86_64")
	f.make(name, f.bootable(testkit.File("usr/lib/modules/"+testkit.KernelVersion+"/vmlinuz", kernel)))
	f.t.Cleanup(func() { testkit.Check(f.t, f.halt(context.Background(), name, 0)) })
	return f.Start(f.t.Context(), name, emulated)
}

func (f fixture) state(name string) State { return f.Status(f.t.Context(), name).State }

func readUntil(t *testing.T, r io.Reader, want string) {
	t.Helper()
	for seen := []byte{}; !bytes.HasSuffix(seen, []byte(want)); {
		var b [1]byte
		_, err := io.ReadFull(r, b[:])
		testkit.Check(t, err)
		seen = append(seen, b[0])
	}
}

func TestLifeOfAGuestThatIgnoresThePowerButton(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	testkit.Check(t, f.start("a", echoKernel()))
	logs, follower := io.Pipe()
	go func() { follower.CloseWithError(f.Logs(ctx, "a", true, follower)) }()
	readUntil(t, logs, ">")

	keyboard, keys := io.Pipe()
	screen, console := io.Pipe()
	go func() { console.CloseWithError(f.Console(ctx, "a", keyboard, console)) }()
	_, _ = io.WriteString(keys, "\x1b[2Jhello")
	readUntil(t, screen, "\x1b[2Jhello")
	_, _ = keys.Write([]byte{detachKey})
	_, err := io.ReadAll(screen)
	testkit.Check(t, err)

	testkit.WantError(t, f.Start(ctx, "a", emulated), "running already")
	testkit.WantError(t, f.Reset(ctx, "a"), "is running")
	testkit.WantError(t, f.Delete(ctx, "a", false), "is running")
	_, err = f.Snapshot(ctx, "a", "s", "")
	testkit.WantError(t, err, "is running")

	_, err = f.monitor(ctx, "a", "stop")
	testkit.Check(t, err)
	states := []State{f.state("a")}
	testkit.Check(t, f.Start(ctx, "a", emulated))
	states = append(states, f.state("a"))
	testkit.Check(t, f.Stop(ctx, "a", 50*time.Millisecond))
	if states = append(states, f.state("a")); !slices.Equal(states, []State{Paused, Running, Stopped}) {
		t.Errorf("it was %v", states)
	}
	if rest, err := io.ReadAll(logs); string(rest) != "hello" || err != nil {
		t.Errorf("the log went on with %q, %v", rest, err)
	}
	testkit.WantError(t, f.Console(ctx, "a", keyboard, io.Discard), "not running")
}

func TestHungQEMUIsKilledAndItsVMStartsAgain(t *testing.T) {
	f := newFixture(t)
	testkit.Check(t, f.start("a", echoKernel()))
	testkit.Check(t, syscall.Kill(f.Status(t.Context(), "a").PID, syscall.SIGSTOP))
	testkit.Check(t, os.Remove(filepath.Join(f.instanceDir("a"), monitorSocket))) // spares the wait for an answer
	testkit.Check(t, f.Stop(t.Context(), "a", 0))
	testkit.Check(t, f.Start(t.Context(), "a", emulated))
	testkit.Check(t, f.Delete(t.Context(), "a", true))
}

func TestAGuestThatKVMGaveUpOn(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	testkit.Check(t, f.start("a", echoKernel()))
	if args, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", f.Status(ctx, "a").PID)); !bytes.Contains(args, []byte("tcg")) || bytes.Contains(args, []byte("\x00kvm")) {
		t.Errorf("asked to emulate, it runs %q", args)
	}
	// Only KVM gets QEMU into that state, so a stand-in answers for it.
	t.Chdir(f.instanceDir("a"))
	testkit.Check(t, os.Remove(monitorSocket))
	monitor, err := net.Listen("unix", monitorSocket)
	testkit.Check(t, err)
	defer monitor.Close()
	go func() {
		for conn, err := monitor.Accept(); err == nil; conn, err = monitor.Accept() {
			_, _ = io.WriteString(conn, `{"return":{}} {"return":{"status":"internal-error"}}`)
			_, _ = io.Copy(io.Discard, conn)
			_ = conn.Close()
		}
	}()

	if s := f.Status(ctx, "a"); s.State != Paused || !strings.Contains(s.Problem, "start it emulated") {
		t.Errorf("it is %s: %q", s.State, s.Problem)
	}
	testkit.WantError(t, f.Start(ctx, "a", emulated), "KVM failed")
	testkit.WantError(t, f.Console(ctx, "a", strings.NewReader(""), io.Discard), "KVM failed")
	testkit.Check(t, f.Stop(ctx, "a", 24*time.Hour))
}

func TestQEMUsRefusalIsOneLine(t *testing.T) {
	f := newFixture(t)
	err := f.start("a", make([]byte, 9000))
	testkit.WantError(t, err, "qemu-system-x86_64 said", "kernel")
	if strings.Contains(err.Error(), "\n") || f.state("a") != Stopped {
		t.Errorf("the VM is %s after %q", f.state("a"), err)
	}
}

func TestStalePIDKillsNobody(t *testing.T) {
	f := newFixture(t)
	f.make("a", f.bootable())
	bystander := exec.Command("cat")
	input, err := bystander.StdinPipe()
	testkit.Check(t, err)
	testkit.Check(t, bystander.Start())
	pid := bystander.Process.Pid
	testkit.Check(t, os.WriteFile(filepath.Join(f.instanceDir("a"), pidFile), []byte(strconv.Itoa(pid)), 0o600))
	if f.state("a") != Stopped {
		t.Errorf("the VM is %s", f.state("a"))
	}
	testkit.Check(t, f.Stop(t.Context(), "a", 0))
	// This is the moment when QEMU ends, and its number is reused, after a look at it.
	testkit.Check(t, f.kill("a", process{running: true, pid: pid}))
	testkit.Check(t, f.Delete(t.Context(), "a", true))
	testkit.Check(t, input.Close())
	testkit.Check(t, bystander.Wait())
}

func TestQEMUArguments(t *testing.T) {
	m := &Manager{Dir: "/s,readonly=on"}
	v := &Instance{Record: newRecord("a", Machine{Hardware: Defaults})}
	p, _ := platformOf("arm64")
	args, err := m.qemuArgs(v, p, "/l,x", true)
	testkit.Check(t, err)
	for _, want := range []string{"-netdev user,", "-accel kvm -accel tcg", "file=/s,,readonly=on/uppers/", "readonly=on,file=/l,,x", "console=ttyAMA0"} {
		if !strings.Contains(strings.Join(args, " "), want) {
			t.Errorf("no %q in %q", want, args)
		}
	}
	v.Network = NoNetwork
	if args, _ = m.qemuArgs(v, p, "/l", false); slices.Contains(args, "-netdev") || slices.Contains(args, "kvm") {
		t.Errorf("without network and KVM: %q", args)
	}
}

func TestFailedBootShowsInTheList(t *testing.T) {
	f := newFixture(t)
	f.make("a", f.bootable())
	log := strings.Repeat("boot\r\n", 2000) + "SHEAF-INIT-06: bad \x1b]0;title\adisk\r\n  hint: reset NAME\r\nreboot: Power down\r\n"
	testkit.Check(t, os.WriteFile(filepath.Join(f.instanceDir("a"), logFile), []byte(log), 0o600))
	if s := f.Status(t.Context(), "a"); s.State != Failed || s.Problem != "SHEAF-INIT-06: bad disk; reset a" {
		t.Errorf("it is %s: %q", s.State, s.Problem)
	}
	testkit.Check(t, f.Reset(t.Context(), "a"))
	if f.state("a") != Stopped {
		t.Errorf("after a reset it is %s", f.state("a"))
	}
}

func FuzzLogsArePlainText(f *testing.F) {
	f.Add("\x1b[0;32m OK \x1b[0m\r\n\x1bP+q\x1b\\\u009b2J\xff\x1b]unfinished")
	f.Fuzz(func(t *testing.T, log string) {
		var out strings.Builder
		testkit.Check(t, copyText(&out, strings.NewReader(log+"\nlast")))
		control := func(c rune) bool { return unicode.IsControl(c) && c != '\n' && c != '\t' }
		if strings.ContainsFunc(out.String(), control) || !strings.HasSuffix(out.String(), "\nlast") {
			t.Fatalf("%q became %q", log, &out)
		}
	})
}

package testkit

import (
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"
)

// consolePatience only keeps a broken boot from hanging a test. Emulated
// machines on a busy host are slow.
const consolePatience = 10 * time.Minute

// Console is the serial console of a virtual machine.
type Console struct {
	t        testing.TB
	keyboard io.Writer
	news     chan struct{} // signalled on output, closed at its end
	commands int

	mu   sync.Mutex
	text []byte
	read int // how much of text Expect has passed
}

// StartConsole runs a program whose standard input and output are a serial
// console, such as QEMU with `-serial stdio` or `sheaf vm console`. When the
// test ends the program is killed, and a failed test logs the last output.
func StartConsole(t testing.TB, cmd *exec.Cmd) *Console {
	t.Helper()
	keyboard, err := cmd.StdinPipe()
	Check(t, err)
	c := &Console{t: t, keyboard: keyboard, news: make(chan struct{}, 1)}
	cmd.Stdout, cmd.Stderr = screen{c}, screen{c}
	Check(t, cmd.Start())
	go func() {
		_ = cmd.Wait() // what it printed says more than its status
		close(c.news)
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		c.Wait()
		if t.Failed() {
			t.Logf("the console ended with:\n%s", plain(c.text[max(len(c.text)-6000, 0):]))
		}
	})
	return c
}

type screen struct{ *Console }

func (s screen) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.text = append(s.text, p...)
	select {
	case s.news <- struct{}{}:
	default:
	}
	return len(p), nil
}

var terminalControl = regexp.MustCompile(`\x1b(\[[0-?]*[ -/]*[@-~]|[\]P][^\a\x1b]*(\a|\x1b\\)|[0-Z])|\r`)

func plain(text []byte) string { return string(terminalControl.ReplaceAll(text, nil)) }

// Expect waits for new output that matches a regular expression, and returns
// the match and its groups without terminal controls.
func (c *Console) Expect(pattern string) []string {
	c.t.Helper()
	want := regexp.MustCompile(pattern)
	timeout := time.After(consolePatience)
	for running := true; ; {
		if groups := c.match(want); groups != nil {
			return groups
		}
		if !running {
			c.t.Fatalf("the console closed before it showed %q", pattern)
		}
		select {
		case _, running = <-c.news:
		case <-timeout:
			c.t.Fatalf("the console did not show %q in %v", pattern, consolePatience)
		}
	}
}

func (c *Console) match(want *regexp.Regexp) (groups []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	unread := c.text[c.read:]
	if at := want.FindIndex(unread); at != nil {
		c.read += at[1]
	}
	for _, group := range want.FindSubmatch(unread) {
		groups = append(groups, plain(group))
	}
	return groups
}

// Send types a line.
func (c *Console) Send(line string) {
	c.t.Helper()
	_, err := io.WriteString(c.keyboard, line+"\n")
	Check(c.t, err)
}

// Try runs one line in the shell that has the console. It returns what the
// line printed, and whether it succeeded.
func (c *Console) Try(command string) (output string, ok bool) {
	c.t.Helper()
	c.commands++
	// The quotes keep the echo of what is typed from matching.
	c.Send(fmt.Sprintf(`echo be''gin-%d; %s; echo en''d-%[1]d-$?-`, c.commands, command))
	groups := c.Expect(fmt.Sprintf(`(?s)begin-%d(.*?)end-%[1]d-(\d+)-`, c.commands))
	return strings.TrimSpace(groups[1]), groups[2] == "0"
}

// Run is Try for a line that must succeed.
func (c *Console) Run(command string) string {
	c.t.Helper()
	output, ok := c.Try(command)
	if !ok {
		c.t.Fatalf("%s failed in the guest: %s", command, output)
	}
	return output
}

// Wait returns when the program has ended, as it does once the guest is off.
func (c *Console) Wait() {
	c.t.Helper()
	for timeout, running := time.After(consolePatience), true; running; {
		select {
		case _, running = <-c.news:
		case <-timeout:
			c.t.Fatalf("the console was still open after %v", consolePatience)
		}
	}
}

package faults

import (
	"encoding/json"
	"io"
	"os"
	"runtime/debug"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/cli"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

// A session is one process that runs many commands, one at a time. Starting sheaf
// costs more than a small command does, and a trial is checked by several.
type session struct {
	requests *json.Encoder
	answers  *json.Decoder
}

type sessionRequest struct {
	Store string
	Args  []string
}

type sessionAnswer struct {
	Code           int
	Stdout, Stderr string
}

// inSession returns the same world, in which the commands that meet no mishap share a process.
func (w world) inSession(t *testing.T) *world {
	cmd := w.command(mishap{kind: inSession})
	cmd.Stderr = os.Stderr
	requests, err := cmd.StdinPipe()
	tk.Check(t, err)
	answers, err := cmd.StdoutPipe()
	tk.Check(t, err)
	tk.Check(t, cmd.Start())
	t.Cleanup(func() {
		_ = requests.Close()
		tk.Check(t, cmd.Wait())
	})
	w.session = &session{json.NewEncoder(requests), json.NewDecoder(answers)}
	return &w
}

func (s *session) run(store string, args []string) outcome {
	var answer sessionAnswer
	err := s.requests.Encode(sessionRequest{store, args})
	if err == nil {
		err = s.answers.Decode(&answer)
	}
	if err != nil {
		return outcome{code: 127, stderr: "the session has ended: " + err.Error()}
	}
	return outcome{answer.Code, answer.Stdout, answer.Stderr}
}

// serveSession is the other end, in the child.
func serveSession() {
	requests, answers := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for {
		var request sessionRequest
		if requests.Decode(&request) != nil {
			return
		}
		must(os.Setenv("SHEAF_STORE", request.Store))
		debug.SetGCPercent(100) // which the last command may have changed
		stdout, stderr := capture(&os.Stdout), capture(&os.Stderr)
		code := cli.Main(request.Args)
		must(answers.Encode(sessionAnswer{code, stdout(), stderr()}))
	}
}

// capture replaces a standard stream, until its result returns what was written.
func capture(stream **os.File) func() string {
	fd, err := unix.MemfdCreate("output", unix.MFD_CLOEXEC)
	must(err)
	original, file := *stream, os.NewFile(uintptr(fd), "output")
	*stream = file
	return func() string {
		*stream = original
		defer file.Close()
		written, err := io.ReadAll(io.NewSectionReader(file, 0, 1<<30))
		must(err)
		return string(written)
	}
}

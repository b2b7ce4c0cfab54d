// Package cli owns sheaf's command line. A command parses its flags, makes one
// call to the engine, and prints. Exit codes are decided here, in Main.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

// The exit codes.
const (
	exitDone   = 0
	exitFailed = 1
	exitUsage  = 2
)

// usageError is a command line that is wrong in a way that cobra cannot see.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// Main runs a command line and returns its exit code.
func Main(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills at once

	a := &app{stdout: os.Stdout}
	root := a.newRoot()
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return exitDone
	}
	code, message := exitFailed, strings.Join(strings.FieldsFunc(err.Error()+adviceFor(err), func(r rune) bool { return r == '\n' }), "; ")
	_, wrongUsage := errors.AsType[usageError](err)
	switch {
	case wrongUsage || a.reporter == nil: // nothing ran
		code, message = exitUsage, fmt.Sprintf("%s; see `%s --help`", plainUsage(message), cmd.CommandPath())
	case ctx.Err() != nil:
		message = "interrupted"
	case disk.IsFull(err) && !strings.Contains(message, "prune"):
		message += "; free some space, as with `sheaf prune`, and try again"
	}
	if a.reporter == nil {
		a.reporter = progress.NewPlain(os.Stderr, progress.Error)
	}
	a.reporter.Message(progress.Error, progress.Printable(message))
	return code
}

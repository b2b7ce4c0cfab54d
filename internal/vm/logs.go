package vm

import (
	"bufio"
	"context"
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/sheaf/sheaf/internal/guest"
)

// Logs writes what a VM's console has shown since it was last started, as plain
// text: a guest's control sequences never reach a terminal. With follow, it goes
// on until the VM ends.
func (m *Manager) Logs(ctx context.Context, name string, follow bool, w io.Writer) error {
	if _, err := m.load(name); err != nil {
		return err
	}
	f, err := os.Open(filepath.Join(m.instanceDir(name), logFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer f.Close()
	return copyText(w, readerFunc(func(buffer []byte) (n int, err error) {
		if ctx.Err() != nil {
			return 0, context.Cause(ctx)
		}
		_, err = poll(ctx, math.MaxInt64, func() (bool, error) {
			// In this order, so that a VM's last words are not missed.
			p, err := m.process(name)
			if err != nil {
				return false, err
			}
			if n, err = f.Read(buffer); follow && p.running && errors.Is(err, io.EOF) {
				return false, nil
			}
			return true, err
		})
		return n, err
	}))
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// copyText copies r without escape sequences and control characters, other than
// newline and tab.
func copyText(w io.Writer, r io.Reader) error {
	in, out := bufio.NewReader(r), bufio.NewWriter(w)
	state := inText
	for {
		if in.Buffered() == 0 {
			if err := out.Flush(); err != nil {
				return err
			}
		}
		c, _, err := in.ReadRune()
		if errors.Is(err, io.EOF) {
			return out.Flush()
		}
		if err != nil {
			return err
		}
		if c == '\n' || state == inText && (c == '\t' || c != utf8.RuneError && unicode.IsGraphic(c)) {
			_, _ = out.WriteRune(c) // Flush reports it
		}
		state = state.after(c)
	}
}

// escapeState is a place in the grammar of ECMA-48.
type escapeState int

const (
	inText     escapeState = iota
	inEscape               // after ESC
	inSequence             // after ESC [
	inString               // after ESC ] or ESC P
)

func (s escapeState) after(c rune) escapeState {
	switch {
	case c == '\x1b':
		return inEscape
	case c == '\n': // so that an unfinished sequence hides one line at most
		return inText
	case s == inEscape && c == '[':
		return inSequence
	case s == inEscape && (c == ']' || c == 'P'):
		return inString
	case s == inEscape && c >= '0', s == inSequence && c >= '@', s == inString && c == '\a':
		return inText
	}
	return s
}

// failureWindow is how much of a log's end may hold sheaf-init's last words.
const failureWindow = 4096

var failureLine = regexp.MustCompile(`(?m)^(` + guest.CodePrefix + `\d+: .*)\n(?s:.*?)^  hint: (.*)$`)

// bootFailure returns what sheaf-init said if it ended the VM's last run, or "".
func (m *Manager) bootFailure(name string) string {
	f, err := os.Open(filepath.Join(m.instanceDir(name), logFile))
	if err != nil {
		return ""
	}
	defer f.Close()
	_, _ = f.Seek(-failureWindow, io.SeekEnd) // a shorter log is read from its start
	var tail strings.Builder
	_ = copyText(&tail, io.LimitReader(f, failureWindow))
	if match := failureLine.FindStringSubmatch(tail.String()); match != nil {
		return match[1] + "; " + strings.ReplaceAll(match[2], "NAME", name)
	}
	return ""
}

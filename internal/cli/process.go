package cli

import (
	"cmp"
	"context"
	"os"
	"runtime/debug"
	"strings"

	"github.com/sirupsen/logrus"

	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// This file has all that sheaf changes in its own process. The packages below
// cli leave the process alone, since other programs import them.

// prepareProcess adjusts the libraries that are configured only process-wide.
func prepareProcess(ctx context.Context) error {
	logrus.SetOutput(libraryLog(func(line string) { progress.Debugf(ctx, "library: %s", line) }))
	return os.Setenv(podman.NoIDMapsVariable, "yes")
}

// libraryLog takes podman's libraries' remarks, which are not meant for our users.
type libraryLog func(line string)

func (log libraryLog) Write(p []byte) (int, error) {
	log(strings.TrimSpace(string(p)))
	return len(p), nil
}

// collectEarly is for a command whose heap is mostly buffers. Collecting then
// costs little, and a small device need not find room for twice what is in use.
func collectEarly() { debug.SetGCPercent(25) }

// heapLimiter returns the function through which a job with large buffers keeps
// the heap within a size, until it passes 0. The limit is soft: no allocation
// fails for it. Meanwhile collecting early would only cost time.
func heapLimiter() func(bytes int64) {
	usualLimit, usualPercent, limited := debug.SetMemoryLimit(-1), 0, false
	return func(bytes int64) {
		if bytes > 0 && !limited {
			usualPercent = debug.SetGCPercent(100)
		} else if bytes == 0 && limited {
			debug.SetGCPercent(usualPercent)
		}
		limited = bytes > 0
		debug.SetMemoryLimit(min(cmp.Or(bytes, usualLimit), usualLimit))
	}
}

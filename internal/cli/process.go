package cli

import (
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

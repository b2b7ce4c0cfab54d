package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

var hostActions = map[string]string{
	engine.HostInstalled:  "Installed. It boots once a boot loader is installed too.",
	engine.HostStaged:     "Staged for the next boot.",
	engine.HostDownloaded: "Downloaded, and not staged.",
	engine.HostAvailable:  "A different image is available.",
	engine.HostFinalized:  "The staged deployment is now the default.",
	engine.HostRolledBack: "The other deployment is now the default.",
	engine.HostHeld:       "Not staged: the host went back from that release. --force stages it all the same.",
	engine.HostConfirmed:  "The running deployment is confirmed.",
	engine.HostRejected:   "This boot has failed.",
	engine.HostPinned:     "Pinned.",
	engine.HostUnpinned:   "Unpinned.",
	engine.HostUnchanged:  "Nothing to do.",
}

// runHost is run for a command that acts on a host.
func (a *app) runHost(fn func(context.Context, *engine.Engine, []string) (engine.HostResult, error)) func(*cobra.Command, []string) error {
	return a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
		result, err := fn(ctx, e, args)
		if err != nil {
			return err
		}
		return report(a, result, func(w io.Writer) {
			if result.Pulled != nil {
				printPulled(w, *result.Pulled)
			}
			if disk := result.Disk; disk != nil {
				fmt.Fprintf(w, "Installed on %s, with %s.\n", disk.Path, disk.BootLoader)
			} else {
				fmt.Fprintln(w, hostActions[result.Action])
			}
			printHostStatus(w, result.Status)
			if result.Rebooting {
				fmt.Fprintln(w, "Rebooting.")
			}
		})
	})
}

func printHostStatus(w io.Writer, s host.Status) {
	rows := [][]string{{"", "IMAGE", "DIGEST", "VERSION", "COMPOSEFS", "VERITY", ""}}
	add := func(role string, d *host.Deployment) {
		if d == nil {
			return
		}
		verity := "off"
		if d.Verity {
			verity = "enforced"
		}
		rows = append(rows, []string{role, d.Image, image.Short(d.Digest), d.Version, fmt.Sprintf("%.12s", d.ID), verity, stateOf(d)})
	}
	add("staged", s.Staged)
	add("booted", s.Booted)
	add("default", s.Default)
	add("rollback", s.Rollback)
	for _, d := range s.Others {
		add("other", d)
	}
	table(w, rows)
	for _, hold := range s.Held {
		what := "It was rolled back by hand"
		if hold.Reason == host.BootFailed {
			what = "The host fell back from it: " + cmp.Or(hold.Detail, "none of its boots got as far as boot-complete.target")
		}
		fmt.Fprintln(w, progress.Printable(fmt.Sprintf("Version %s (%s) is held. %s.", hold.Version, image.Short(hold.Digest), what)))
	}
	if s.FinalizeError != "" {
		fmt.Fprintln(w, progress.Printable("The staged deployment could not be activated: "+s.FinalizeError))
	}
}

func stateOf(d *host.Deployment) string {
	var words []string
	if d.Sealed {
		words = append(words, "sealed")
	}
	if d.Pinned {
		words = append(words, "pinned")
	}
	if d.Failed {
		words = append(words, "failed to boot")
	}
	if d.TriesLeft != nil {
		words = append(words, fmt.Sprintf("on trial, tries left: %d", *d.TriesLeft))
	}
	return strings.Join(words, ", ")
}

package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/image"
)

func init() {
	register(newHostCommand)
	registerUnder("host", newHostStatusCommand)
	registerUnder("host", newHostFinalizeCommand)
	registerUnder("host", newHostRollbackCommand)
}

func newHostCommand(*app) *cobra.Command {
	return &cobra.Command{
		Use: "host", GroupID: groupRun,
		Short: "Boot a machine from the store, and update it atomically",
		Example: `  sheaf --store /mnt host install quay.io/example/os:stable
  sheaf host upgrade && systemctl reboot`,
	}
}

func newHostStatusCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "status", Args: arguments,
		Short:   "Show the booted, staged, default and rollback deployments",
		Example: "  sheaf host status --json",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			status, err := e.HostStatus(ctx)
			if err != nil {
				return err
			}
			return report(a, status, func(w io.Writer) { printHostStatus(w, status) })
		}),
	}
}

func newHostFinalizeCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "finalize", Args: arguments,
		Short: "Merge /etc into the staged deployment and make it the default",
		Long: `Merge /etc into the staged deployment and make it the default. On a running host,
sheaf-finalize.service does this at shutdown. Changes to /etc after it are not
carried over.`,
		Example: "  sheaf --store /mnt host finalize",
		RunE: a.runHost(func(ctx context.Context, e *engine.Engine, _ []string) (engine.HostResult, error) {
			return e.HostFinalize(ctx)
		}),
	}
}

func newHostRollbackCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "rollback", Args: arguments,
		Short: "Boot the other deployment from now on",
		Long: `Swap the default deployment with the other, and drop a staged one. Each
deployment has its own /etc; /var is shared and is not rolled back.`,
		Example: "  sheaf host rollback && systemctl reboot",
		RunE: a.runHost(func(ctx context.Context, e *engine.Engine, _ []string) (engine.HostResult, error) {
			return e.HostRollback(ctx)
		}),
	}
}

var hostActions = map[string]string{
	engine.HostInstalled:  "Installed. It boots once a boot loader is installed too.",
	engine.HostStaged:     "Staged for the next boot.",
	engine.HostDownloaded: "Downloaded, and not staged.",
	engine.HostAvailable:  "A different image is available.",
	engine.HostFinalized:  "The staged deployment is now the default.",
	engine.HostRolledBack: "The other deployment is now the default.",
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
			fmt.Fprintln(w, hostActions[result.Action])
			printHostStatus(w, result.Status)
		})
	})
}

func printHostStatus(w io.Writer, s host.Status) {
	rows := [][]string{{"", "IMAGE", "DIGEST", "VERSION", "COMPOSEFS", "VERITY"}}
	add := func(role string, d *host.Deployment) {
		if d == nil {
			return
		}
		verity := "off"
		if d.Verity {
			verity = "enforced"
		}
		rows = append(rows, []string{role, d.Image, image.Short(d.Digest), d.Version, fmt.Sprintf("%.12s", d.ID), verity})
	}
	add("staged", s.Staged)
	add("booted", s.Booted)
	add("default", s.Default)
	add("rollback", s.Rollback)
	table(w, rows)
}

package cli

import (
	"context"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/host"
)

func init() {
	register(newHostCommand)
	registerUnder("host", newHostStatusCommand)
	registerUnder("host", newHostFinalizeCommand)
	registerUnder("host", newHostRollbackCommand)
	registerUnder("host", newHostPinCommand)
	registerUnder("host", newHostUnpinCommand)
	for _, name := range []string{"upgrade", "status", "rollback", "switch"} {
		register(func(*app) *cobra.Command { return newHostPointer(name) })
	}

	hint(host.ErrNotInstalled, "see `sheaf host install --help`, or give --store and --boot")
	hint(host.ErrBootNotMounted, "or give --boot")
	hint(host.ErrNotAFilesystem, "mount the host's root filesystem, and name it with --store")
	hint(host.ErrUnknownDevice, "name it with --karg root=")
	hint(host.ErrNeedsSHA512, "install on a store that was not made with --verity sha256")
	hintFor(func(err *host.ArchitectureError) string {
		if err.Installing {
			return "to install for another machine, give --platform linux/" + err.Image
		}
		return ""
	})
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
		Short:   "Show the deployments, how their boots went, and what is held",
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
deployment has its own /etc; /var is shared and is not rolled back. The release
that is left is held: upgrades pass it over.`,
		Example: "  sheaf host rollback && systemctl reboot",
		RunE: a.runHost(func(ctx context.Context, e *engine.Engine, _ []string) (engine.HostResult, error) {
			return e.HostRollback(ctx)
		}),
	}
}

// newHostPointer answers a command that bootc has at its top level.
func newHostPointer(name string) *cobra.Command {
	return &cobra.Command{
		Use: name, Hidden: true, FParseErrWhitelist: cobra.FParseErrWhitelist{UnknownFlags: true},
		Short: "See sheaf host " + name, Example: "  sheaf host " + name,
		RunE: func(*cobra.Command, []string) error {
			return usagef("unknown command %q: did you mean `sheaf host %s`?", name, name)
		},
	}
}

const deploymentHelp = `DEPLOYMENT is booted, staged, default or rollback, or the start of a digest that
"sheaf host status" shows. Without it, the running deployment is meant, or else
the default one.`

var deploymentRoles = []string{"booted", "staged", "default", "rollback"}

func newHostPinCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "pin [DEPLOYMENT]", Args: arguments, ValidArgs: deploymentRoles,
		Short:   "Keep a deployment in the boot menu, whatever updates follow",
		Long:    "Keep a deployment in the boot menu, with its image and its /etc, whatever updates\nfollow.\n\n" + deploymentHelp,
		Example: "  sheaf host pin\n  sheaf host pin rollback",
		RunE: a.runHost(func(ctx context.Context, e *engine.Engine, args []string) (engine.HostResult, error) {
			return e.HostPin(ctx, strings.Join(args, ""), true)
		}),
	}
}

func newHostUnpinCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "unpin [DEPLOYMENT]", Args: arguments, ValidArgs: deploymentRoles,
		Short:   "Let a pinned deployment go with the next update",
		Long:    "Let a pinned deployment go with the next update.\n\n" + deploymentHelp,
		Example: "  sheaf host unpin 05965940",
		RunE: a.runHost(func(ctx context.Context, e *engine.Engine, args []string) (engine.HostResult, error) {
			return e.HostPin(ctx, strings.Join(args, ""), false)
		}),
	}
}

package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/vm"
)

func init() {
	registerUnder("vm", newVMStartCommand)
	registerUnder("vm", newVMStopCommand)
	registerUnder("vm", newVMConsoleCommand)
	registerUnder("vm", newVMLogsCommand)
}

func newVMStartCommand(a *app) *cobra.Command {
	var attach bool
	var opts vm.StartOptions
	cmd := &cobra.Command{
		Use: "start NAME", Args: arguments,
		Short:   "Run a VM in the background",
		Long:    "Run a VM under QEMU in the background, with KVM if there is one.",
		Example: "  sheaf vm start web && sheaf vm logs --follow web",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			status, err := e.StartVM(ctx, args[0], opts)
			if err != nil {
				return err
			}
			if attach {
				return a.attach(ctx, e, args[0])
			}
			return report(a, status, func(w io.Writer) { fmt.Fprintln(w, "Started", status.Name) })
		}),
	}
	cmd.Flags().BoolVarP(&attach, "attach", "a", false, "join its console; Ctrl-] detaches")
	cmd.Flags().BoolVar(&opts.Emulate, "emulate", false, "do without KVM, for a host where it does not work")
	return cmd
}

func newVMStopCommand(a *app) *cobra.Command {
	var force bool
	var patience time.Duration
	cmd := &cobra.Command{
		Use: "stop NAME...", Args: arguments,
		Short:   "Shut VMs down",
		Long:    "Press a VM's power button and wait for it to shut down. After the timeout, cut its power.",
		Example: "  sheaf vm stop web --timeout 20s",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			if force {
				patience = 0
			}
			return eachName(ctx, a, args, "Stopped", func(name string) error {
				return e.WatchVM(ctx, "stop", name, func(m *vm.Manager) error { return m.Stop(ctx, name, patience) })
			})
		}),
	}
	cmd.Flags().DurationVar(&patience, "timeout", time.Minute, "how long to wait for a clean shutdown")
	cmd.Flags().BoolVarP(&force, "force", "f", false, "cut the power at once")
	return cmd
}

func newVMConsoleCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "console NAME", Args: arguments,
		Short:   "Join a VM's serial console",
		Long:    "Join a VM's serial console. Ctrl-] detaches, and leaves the VM running.",
		Example: "  sheaf vm console web",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			return a.attach(ctx, e, args[0])
		}),
	}
}

func newVMLogsCommand(a *app) *cobra.Command {
	var follow bool
	cmd := &cobra.Command{
		Use: "logs NAME", Args: arguments,
		Short:   "Print what a VM's console has shown",
		Long:    "Print what a VM's console has shown since it was last started, without control sequences.",
		Example: "  sheaf vm logs -f web",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			return e.WatchVM(ctx, "read the log of", args[0], func(m *vm.Manager) error { return m.Logs(ctx, args[0], follow, a.stdout) })
		}),
	}
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on until the VM stops")
	return cmd
}

func (a *app) attach(ctx context.Context, e *engine.Engine, name string) error {
	return e.WatchVM(ctx, "attach to", name, func(m *vm.Manager) error { return m.Console(ctx, name, os.Stdin, a.stdout) })
}

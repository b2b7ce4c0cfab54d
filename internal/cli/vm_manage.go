package cli

import (
	"context"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/vm"
)

func init() {
	registerUnder("vm", newVMLsCommand)
	registerUnder("vm", newVMResetCommand)
	registerUnder("vm", newVMDeleteCommand)
	registerUnder("vm", newVMConfigCommand)
}

func newVMLsCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "ls", Args: arguments,
		Short:   "List the VMs",
		Example: "  sheaf vm ls --json",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			vms, err := e.VMs(ctx)
			if err != nil {
				return err
			}
			return report(a, vms, func(w io.Writer) { printVMs(w, vms) })
		}),
	}
}

func printVMs(w io.Writer, vms []vm.Status) {
	rows := [][]string{{"NAME", "STATE", "IMAGE", "DIGEST", "CPUS", "MEMORY", "WRITTEN"}}
	for _, v := range vms {
		rows = append(rows, []string{
			v.Name, string(v.State), v.Image, image.Short(v.LowerDigest),
			strconv.Itoa(v.CPUs), settings.Size(v.MemoryMiB << 20).String(), progress.Bytes(v.UsedBytes),
		})
	}
	table(w, rows)
	for _, v := range vms {
		for _, port := range v.Ports {
			fmt.Fprintf(w, "%s: %s leads to port %d/%s\n", v.Name, port.Host, port.Guest, port.Protocol)
		}
		if v.Problem != "" {
			fmt.Fprintf(w, "%s: %s\n", v.Name, progress.Printable(v.Problem))
		}
	}
}

func newVMResetCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "reset NAME", Args: arguments,
		Short:   "Discard all that a VM has written",
		Long:    "Empty the writable disk of a stopped VM, so that it boots its image afresh.",
		Example: "  sheaf vm stop web && sheaf vm reset web",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			return eachName(ctx, a, args, "Reset", func(name string) error {
				return e.OnVM(ctx, "reset", name, func(m *vm.Manager) error { return m.Reset(ctx, name) })
			})
		}),
	}
}

func newVMDeleteCommand(a *app) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use: "delete NAME...", Aliases: []string{"rm"}, Args: arguments,
		Short:   "Delete VMs and their writable disks",
		Long:    "Delete VMs and their writable disks. Their snapshots stay, and their images until `sheaf prune`.",
		Example: "  sheaf vm delete web web2",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			return eachName(ctx, a, args, "Deleted", func(name string) error {
				return e.OnVM(ctx, "delete", name, func(m *vm.Manager) error { return m.Delete(ctx, name, force) })
			})
		}),
	}
	cmd.Flags().BoolVarP(&force, "force", "f", false, "cut the power of running ones first")
	return cmd
}

func newVMConfigCommand(a *app) *cobra.Command {
	var format, tap string
	cmd := &cobra.Command{
		Use: "config NAME --format firecracker", Args: arguments,
		Short:   "Print a VM's configuration for another monitor",
		Long:    "Print the JSON for `firecracker --config-file`. It is checked against Firecracker's API schema only.",
		Example: `  sheaf vm config web --format firecracker --tap tap0 > web.json`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			var config *vm.Firecracker
			err := e.OnVM(ctx, "describe", args[0], func(m *vm.Manager) (err error) {
				config, err = m.Firecracker(ctx, args[0], tap)
				return err
			})
			if err != nil {
				return err
			}
			a.json = true
			return report(a, config, nil)
		}),
	}
	cmd.Flags().Var(choice(&format, "firecracker"), "format", "the monitor: firecracker")
	cmd.Flags().StringVar(&tap, "tap", "", "connect the VM to this tap `DEVICE` of the host")
	return cmd
}

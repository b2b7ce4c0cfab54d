package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/vm"
)

func init() { registerUnder("vm", newVMCreateCommand) }

func newVMCreateCommand(a *app) *cobra.Command {
	var opts engine.VMOptions
	cmd := &cobra.Command{
		Use: "create NAME --image IMAGE | --from-snapshot SNAPSHOT", Args: arguments,
		Short: "Create a VM from an image or a snapshot",
		Long: `Create a VM from an image or a snapshot. It pins the image by digest, so moving
or removing the tag never changes it. A clone has its snapshot's settings by default.`,
		Example: `  sheaf vm create web --image os:stable --memory 2G
  sheaf vm create web2 --from-snapshot configured`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			v, err := e.CreateVM(ctx, args[0], opts)
			if err != nil {
				return err
			}
			return report(a, v, func(w io.Writer) {
				fmt.Fprintf(w, "Created %s from %s (%s)\n", v.Name, progress.Printable(v.Image), image.Short(v.LowerDigest))
			})
		}),
	}
	flags := cmd.Flags()
	flags.Var(refFlag(&opts.Image), "image", "the `IMAGE` to boot")
	flags.StringVar(&opts.Snapshot, "from-snapshot", "", "start from this `SNAPSHOT`")
	flags.StringVar(&opts.Kernel, "kernel", "", "boot this kernel `FILE` rather than the image's")
	hardwareFlags(cmd, &opts.Hardware)
	openFlags(cmd, &opts.Open)
	cmd.MarkFlagsOneRequired("image", "from-snapshot")
	for _, name := range []string{"image", "kernel", "disk"} {
		cmd.MarkFlagsMutuallyExclusive(name, "from-snapshot")
	}
	return cmd
}

// hardwareFlags leaves zero what is not given, so that a snapshot can fill it in.
func hardwareFlags(cmd *cobra.Command, h *vm.Hardware) {
	add := func(name, kind, byDefault, usage string, set func(string) error) {
		cmd.Flags().VarP(&flagValue{kind: kind, text: byDefault, set: func(s string) error {
			if err := set(s); err != nil {
				return err
			}
			return h.Check()
		}}, name, map[string]string{"publish": "p"}[name], usage)
	}
	// A zero that was typed becomes -1, to be refused rather than defaulted.
	size := func(target *int64, unit int64) func(string) error {
		return func(s string) error {
			var bytes settings.Size
			err := bytes.Set(s)
			*target = cmp.Or(int64(bytes)/unit, -1)
			return err
		}
	}
	add("cpus", "N", strconv.Itoa(vm.Defaults.CPUs), "the number of processors", func(s string) error {
		n, _ := strconv.Atoi(s)
		h.CPUs = cmp.Or(n, -1)
		return nil
	})
	add("memory", "SIZE", settings.Size(vm.Defaults.MemoryMiB<<20).String(), "the memory", size(&h.MemoryMiB, 1<<20))
	add("disk", "SIZE", settings.Size(vm.Defaults.DiskBytes).String(), "the most that the writable disk can hold", size(&h.DiskBytes, 1))
	add("network", "WORD", string(vm.Defaults.Network), "the network: user or none", func(s string) error {
		h.Network = vm.Network(s)
		return nil
	})
	add("publish", "[ADDRESS:]HOST:GUEST", "", "forward a port of the host, on 127.0.0.1 by default; may be repeated", func(s string) error {
		port, err := vm.ParsePort(s)
		h.Ports = append(h.Ports, port)
		return err
	})
	add("karg", "ARG", "", "add a kernel argument; may be repeated", func(s string) error {
		h.KernelArgs = append(h.KernelArgs, bls.Arg(s))
		return nil
	})
}

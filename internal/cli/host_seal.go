package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/image"
)

func init() {
	registerUnder("host", newHostDigestCommand)
	registerUnder("host", newHostInitramfsCommand)
}

func newHostDigestCommand(a *app) *cobra.Command {
	var verity string
	var opts engine.OpenOptions
	cmd := &cobra.Command{
		Use: "digest IMAGE", Args: arguments,
		Short: "Print the composefs digest that seals an image",
		Long: `Print the composefs digest that an image has on a host. A unified kernel image
with composefs=DIGEST on its command line seals the image. What is in /boot does
not count, so adding that file to /boot/EFI/Linux leaves the digest as it is.`,
		Example: `  ukify build --cmdline "root=LABEL=root rw composefs=$(sheaf host digest containers-storage:os)" ...`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			algorithm, err := fsverity.ParseAlgorithm(verity)
			if err != nil {
				return err
			}
			result, err := e.HostDigest(ctx, image.ParseRef(args[0]), algorithm, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) { fmt.Fprintln(w, result.Composefs) })
		}),
	}
	cmd.Flags().Var(choice(&verity, "sha512", "sha256"), "verity", "the hash of the hosts' stores: sha512 or sha256")
	openFlags(cmd, &opts)
	return cmd
}

func newHostInitramfsCommand(a *app) *cobra.Command {
	var filesystem, output string
	var opts engine.OpenOptions
	cmd := &cobra.Command{
		Use: "initramfs IMAGE -o FILE", Args: arguments,
		Short:   "Write sheaf's initramfs for an image, to go into a unified kernel image",
		Example: "  sheaf host initramfs containers-storage:os -o initrd",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			if err := a.claimStdout(output); err != nil {
				return err
			}
			result, err := e.HostInitramfs(ctx, image.ParseRef(args[0]), filesystem, output, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(io.Writer) {})
		}),
	}
	cmd.Flags().Var(choice(&filesystem, "ext4", "xfs", "btrfs"), "filesystem", "the hosts' root filesystem: ext4, xfs or btrfs")
	outputFlag(cmd, &output, "write this `FILE`; - is standard output")
	openFlags(cmd, &opts)
	return cmd
}

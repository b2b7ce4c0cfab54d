package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/host/drive"
	"github.com/sheaf/sheaf/internal/image"
)

func init() {
	registerUnder("host", newHostInstallCommand)
	registerUnder("host", newHostSwitchCommand)
	registerUnder("host", newHostUpgradeCommand)
}

func newHostInstallCommand(a *app) *cobra.Command {
	var opts engine.HostOptions
	var disk drive.Options
	cmd := &cobra.Command{
		Use: "install IMAGE", Args: arguments,
		Short: "Set up a disk or an empty root filesystem to boot an image",
		Long: `With --to-disk, partition and format a blank disk or a file, and install the image
and a boot loader on it. It then boots as it is, by UEFI.

Otherwise, make the mounted, empty filesystem at --store a store with a first
deployment and a boot entry. Mount the boot partition on boot/ in it, or give
--boot. Installing the boot loader is then left to bootctl or GRUB.`,
		Example: `  sheaf host install quay.io/example/os:stable --to-disk os.img --size 4G
  sheaf --store /mnt host install quay.io/example/os:stable --karg console=ttyS0`,
		RunE: a.runHost(func(ctx context.Context, e *engine.Engine, args []string) (engine.HostResult, error) {
			if disk.Path != "" {
				return e.HostInstallToDisk(ctx, image.ParseRef(args[0]), disk, opts)
			}
			return e.HostInstall(ctx, image.ParseRef(args[0]), opts)
		}),
	}
	deployFlags(cmd, &opts)
	diskFlags(cmd, &disk)
	return cmd
}

func newHostSwitchCommand(a *app) *cobra.Command {
	var opts engine.HostOptions
	cmd := &cobra.Command{
		Use: "switch IMAGE", Args: arguments,
		Short: "Stage an image for the next boot, and follow it from now on",
		Long: `Stage an image for the next boot. One that the store has under that name or
digest is used as it is; any other is pulled, with the images that it binds.`,
		Example: `  sheaf host switch quay.io/example/os:testing
  sheaf delta import update.delta -t os:next && sheaf host switch os:next`,
		RunE: a.runHost(func(ctx context.Context, e *engine.Engine, args []string) (engine.HostResult, error) {
			return e.HostSwitch(ctx, image.ParseRef(args[0]), opts)
		}),
	}
	updateFlags(cmd, &opts)
	preferFlag(cmd, a)
	return cmd
}

func newHostUpgradeCommand(a *app) *cobra.Command {
	var opts engine.HostOptions
	cmd := &cobra.Command{
		Use: "upgrade", Args: arguments,
		Short: "Pull the host's image again, and stage it if it has changed",
		Long: `Pull the image that the host follows, for the platform and with the key that it
was given, and stage it if it has changed. A release that the host went back from
is passed over. sheaf-upgrade.timer runs this with --apply.`,
		Example: `  sheaf host upgrade --check
  sheaf host upgrade --apply`,
		RunE: a.runHost(func(ctx context.Context, e *engine.Engine, _ []string) (engine.HostResult, error) {
			return e.HostUpgrade(ctx, opts)
		}),
	}
	updateFlags(cmd, &opts)
	cmd.Flags().BoolVar(&opts.Force, "force", false, "stage the image even if the host went back from it")
	preferFlag(cmd, a)
	return cmd
}

func deployFlags(cmd *cobra.Command, opts *engine.HostOptions) {
	cmd.Flags().Var(hostArgs(&opts.AddArgs), "karg", "add this kernel argument, for later deployments too; may be repeated")
	cmd.Flags().Var(&flagValue{kind: "NAME", set: func(s string) error {
		opts.DeviceTree = host.DeviceTree(s)
		return notEmpty(s)
	}}, "devicetree", "from now on boot with this device tree of the image's, a ./FILE, auto or none")
	signerFlags(cmd, &opts.Pull.Signers)
	addFlags(cmd, &opts.Pull.AddOptions)
	openFlags(cmd, &opts.Pull.OpenOptions)
	linkFlags(cmd, &opts.Pull.Registry)
}

func updateFlags(cmd *cobra.Command, opts *engine.HostOptions) {
	deployFlags(cmd, opts)
	cmd.Flags().Var(hostArgs(&opts.DeleteArgs), "delete-karg", "drop this kernel argument, or all with this key; may be repeated")
	cmd.Flags().BoolVar(&opts.Pull.DryRun, "check", false, "only show whether there is a different image, and its download")
	cmd.Flags().BoolVar(&opts.DownloadOnly, "download-only", false, "pull the image and stage nothing")
	cmd.Flags().BoolVar(&opts.Apply, "apply", false, "reboot if something was staged")
	cmd.Flags().BoolVar(&opts.ForgetKey, "forget-key", false, "stop requiring the signature that the host has required so far")
	cmd.MarkFlagsMutuallyExclusive("check", "download-only", "apply")
	cmd.MarkFlagsMutuallyExclusive("verify-key", "forget-key")
}

func hostArgs(args *[]bls.Arg) *flagValue {
	return &flagValue{kind: "ARG", set: func(s string) error {
		*args = append(*args, bls.Arg(s))
		return host.CheckArgs(bls.Arg(s))
	}}
}

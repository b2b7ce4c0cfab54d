package cli

import (
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
)

func init() {
	register(newMountCommand)
	register(newUmountCommand)
}

func newMountCommand(a *app) *cobra.Command {
	var labels bool
	var opts engine.OpenOptions
	cmd := &cobra.Command{
		Use: "mount IMAGE DIR", GroupID: groupStore, Args: arguments,
		Short: "Mount an image's filesystem through composefs",
		Long: `Mount an image read-only, nosuid and nodev, straight from the pool. Where the
store's filesystem has fs-verity, the kernel verifies everything that is read.
No prune removes an image while it is mounted. This takes root.`,
		Example: "  sheaf mount os:stable /mnt",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			result, err := e.Mount(ctx, image.ParseRef(args[0]), args[1], labels, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(io.Writer) {})
		}),
	}
	labelsFlag(cmd, &labels)
	openFlags(cmd, &opts)
	return cmd
}

func labelsFlag(cmd *cobra.Command, labels *bool) {
	cmd.Flags().BoolVar(labels, "selinux", false, "label the files by the image's own SELinux policy")
}

func newUmountCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "umount DIR", GroupID: groupStore, Args: arguments,
		Short:   "Unmount an image",
		Example: "  sheaf umount /mnt",
		RunE: a.run(func(_ context.Context, e *engine.Engine, args []string) error {
			result, err := e.Unmount(args[0])
			if err != nil {
				return err
			}
			return report(a, result, func(io.Writer) {})
		}),
	}
}

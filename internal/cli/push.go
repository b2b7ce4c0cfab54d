package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { register(newPushCommand) }

func newPushCommand(a *app) *cobra.Command {
	var opts engine.OpenOptions
	var digests digestFile
	cmd := &cobra.Command{
		Use: "push NAME [DEST]", GroupID: groupImages, Args: arguments,
		Short: "Write an image to a registry, with the same digest",
		Long: `Write an image and its signatures to a registry, a layout, an archive or
podman's storage. DEST is NAME if left out. The digest stays the same, unless a
compressed layer is neither kept nor at the destination: then it is recompressed.

NAME may also be a delta file, which is attached to the image that it makes.`,
		Example: `  sheaf push os:stable quay.io/example/os:stable
  sheaf push os:stable oci:/mnt/usb/images:stable
  sheaf push update.delta quay.io/example/os`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			dest := args[len(args)-1]
			if err := a.claimStdout(dest); err != nil {
				return err
			}
			if err := digests.prepare(ctx, e, opts, args...); err != nil {
				return err
			}
			result, err := e.Push(ctx, image.ParseRef(args[0]), image.ParseRef(dest), opts)
			if err == nil {
				err = digests.write(ctx, e, result.Digest)
			}
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) {
				fmt.Fprintf(w, "Pushed %s", result.Destination)
				if result.Uploaded > 0 {
					fmt.Fprintf(w, ", uploading %s", progress.Bytes(result.Uploaded))
				}
				fmt.Fprintf(w, "\nDigest: %s\n", result.Digest)
			})
		}),
	}
	digests.flag(cmd)
	openFlags(cmd, &opts)
	linkFlags(cmd, &opts.Registry)
	return cmd
}

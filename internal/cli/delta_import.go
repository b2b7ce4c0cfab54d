package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
)

func init() { registerUnder("delta", newDeltaImportCommand) }

func newDeltaImportCommand(a *app) *cobra.Command {
	var opts engine.UseDeltaOptions
	var names []string
	cmd := &cobra.Command{
		Use: "import DELTA", Args: arguments,
		Short: "Put a delta's new image into the store",
		Long: `Put a delta's new image into the store, and print its ID. Nothing is compressed
again, so the image keeps its digest and its signatures. The old image is sought
in the store and then in /ostree/repo, unless one of the flags says where it is.`,
		Example: `  sheaf delta import /mnt/usb/update.delta -t os:2 --verify-key cosign.pub`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			collectEarly()
			result, err := e.ImportDelta(ctx, image.ParseRef(args[0]), names, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) { fmt.Fprintln(w, result.ID) })
		}),
	}
	tagFlag(cmd, &names)
	useDeltaFlags(cmd, &opts, "find the old image in this containers-storage root, and put the new one there")
	return cmd
}

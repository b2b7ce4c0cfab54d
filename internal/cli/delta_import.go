package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
)

func init() { registerUnder("delta", newDeltaImportCommand) }

func newDeltaImportCommand(a *app) *cobra.Command {
	var opts engine.UseDeltaOptions
	var names []string
	cmd := &cobra.Command{
		Use: "import DELTA...", Args: arguments,
		Short: "Put a delta's new image into the store",
		Long: `Put a delta's new image into the store, and print its ID. Nothing is compressed
again, so the image keeps its digest and its signatures. The old image is sought
in the store and then in /ostree/repo, unless one of the flags says where it is.

Several deltas may come in any order. sheaf takes the smallest chain from an image
that it has to the newest one, which gets the name, and passes over the others.`,
		Example: `  sheaf delta import /mnt/usb/update.delta -t os:2 --verify-key cosign.pub
  sheaf delta import /mnt/usb/*.delta -t os:stable`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			collectEarly()
			results, err := e.ImportDeltas(ctx, parseRefs(args), names, opts)
			if err != nil {
				return err
			}
			return reportEach(a, len(results) > 1, results, func(w io.Writer, r engine.Imported) { fmt.Fprintln(w, r.ID) })
		}),
	}
	tagFlag(cmd, &names)
	useDeltaFlags(cmd, &opts, "find the old image in this containers-storage root, and put the new one there")
	return cmd
}

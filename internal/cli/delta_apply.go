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

func init() { registerUnder("delta", newDeltaApplyCommand) }

func newDeltaApplyCommand(a *app) *cobra.Command {
	var opts engine.UseDeltaOptions
	var full bool
	cmd := &cobra.Command{
		Use: "apply DELTA OUT", Args: arguments,
		Short: "Rebuild a delta's new image as an archive",
		Long: `Rebuild a delta's new image in OUT: a file, oci-archive:FILE or oci:DIR[:NAME].
The layers that the old image has too are left out, as bootc expects, unless
--full is given. The old image is sought in the store and then in /ostree/repo,
unless one of the flags says where it is.`,
		Example: `  sheaf delta apply update.delta new.oci-archive
  sheaf delta apply --full --from old.oci-archive update.delta new.oci-archive`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			if err := a.claimStdout(args[1]); err != nil {
				return err
			}
			result, err := e.ApplyDelta(ctx, image.ParseRef(args[0]), image.ParseRef(args[1]), full, opts)
			if err != nil {
				return err
			}
			if left := len(result.Omitted) + len(result.OmittedBlobs); left > 0 {
				progress.Infof(ctx, "%s lacks %s that the old image has, as bootc expects; --full writes a whole image", args[1], progress.Count(left, "blob"))
			}
			return report(a, result, func(w io.Writer) { fmt.Fprintf(w, "ID: %s\nDigest: %s\n", result.ID, result.Digest) })
		}),
	}
	cmd.Flags().BoolVar(&full, "full", false, "write a whole image, with the old image's layers too")
	useDeltaFlags(cmd, &opts, "find the old image in this containers-storage root")
	return cmd
}

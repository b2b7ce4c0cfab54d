package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/format/layerparse"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() {
	register(newCompactCommand)
	hint(delta.ErrNotExact, "`sheaf pull --exact` gets them")
	hint(layerparse.ErrMismatch, "if it is in the store, `sheaf fsck --repair` makes it again")
}

func newCompactCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "compact [IMAGE...]", GroupID: groupStore, Args: arguments,
		Short: "Replace compressed layers by small parses that restore them",
		Long: `Replace the compressed layers that the store keeps by their parses. A parse is a
small file that turns a layer's tar back into the registry's exact bytes, so push
and save still give the same digest, and signatures still hold. A layer goes only
after it has been restored once. With no IMAGE, every image is compacted.`,
		Example: `  sheaf compact
  sheaf compact quay.io/example/os:stable`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			result, err := e.Compact(ctx, args)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) {
				fmt.Fprintf(w, "Replaced %s (%s) by %s of parses\n",
					progress.Count(result.Replaced, "compressed layer"), progress.Bytes(result.BlobBytes), progress.Bytes(result.ParseBytes))
				if result.Kept > 0 {
					fmt.Fprintf(w, "Kept %s, for which a parse would save too little\n", progress.Count(result.Kept, "compressed layer"))
				}
			})
		}),
	}
}

package cli

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/transfer"
)

func init() { registerUnder("delta", newDeltaListCommand) }

func newDeltaListCommand(a *app) *cobra.Command {
	var opts engine.OpenOptions
	cmd := &cobra.Command{
		Use: "ls IMAGE", Aliases: []string{"list"}, Args: arguments,
		Short: "List the published deltas that lead to an image",
		Long: `List the deltas that a pull of IMAGE can use: those attached to it in its registry,
and the chain behind them. A device at any version under FROM reaches IMAGE by
deltas, and the last column says what it then downloads.`,
		Example: `  sheaf delta ls quay.io/example/os:stable`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			result, err := e.ListDeltas(ctx, image.ParseRef(args[0]), opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) { printDeltas(w, result) })
		}),
	}
	everyPlatformFlag(cmd, &opts.Platform, "list")
	loginFlags(cmd, &opts)
	return cmd
}

// everyPlatformFlag adds --platform to a command that otherwise acts on all of them.
func everyPlatformFlag(cmd *cobra.Command, target *image.Platform, verb string) {
	platformFlag(cmd, target)
	cmd.Flags().Lookup("platform").Usage = verb + " only this platform of an index (default every one)"
}

func printDeltas(w io.Writer, result engine.ListedDeltas) {
	if len(result.Deltas) == 0 {
		fmt.Fprintf(w, "No delta is published for %s\n", result.Image)
		return
	}
	rows := [][]string{{"DELTA", "PLATFORM", "FORMAT", "FROM", "TO", "SIZE", "WHOLE WAY"}}
	for _, d := range result.Deltas {
		rows = append(rows, []string{
			image.Short(d.Digest), d.Platform, d.Format, versionName(d.From), versionName(d.To), progress.Bytes(d.Size),
			progress.Bytes(d.ChainSize) + " in " + progress.Count(d.Hops, "delta"),
		})
	}
	table(w, rows)
}

func versionName(v transfer.Version) string {
	if len(v.Tags) == 0 {
		return image.Short(v.Digest)
	}
	return image.Short(v.Digest) + " (" + strings.Join(v.Tags, ", ") + ")"
}

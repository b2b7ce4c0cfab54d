package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { registerUnder("delta", newDeltaRemoveCommand) }

func newDeltaRemoveCommand(a *app) *cobra.Command {
	var opts engine.OpenOptions
	var which engine.Removal
	var from []string
	cmd := &cobra.Command{
		Use: "rm IMAGE [DELTA...]", Aliases: []string{"remove"}, Args: arguments,
		Short: "Remove published deltas from a registry",
		Long: `Remove deltas that lead to IMAGE from its registry. A DELTA is any digest that
"sheaf delta ls IMAGE" shows. The flags choose among the deltas that lead
directly to IMAGE. The registry frees the space when it next collects garbage.`,
		Example: `  sheaf delta rm quay.io/example/os:42 8d2f0c6e1a77
  sheaf delta rm quay.io/example/os:42 --from quay.io/example/os:39
  sheaf delta rm quay.io/example/os:42 --all`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			which.Digests, which.From = args[1:], parseRefs(from)
			switch named := len(which.Digests) > 0; {
			case !named && len(from) == 0 && which.Format == "" && !which.All:
				return usagef("say which deltas: by digest, or with --from, --format or --all")
			case named && (which.All || which.Format != ""):
				return usagef("--all and --format do not go with digests")
			}
			result, err := e.RemoveDeltas(ctx, image.ParseRef(args[0]), which, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) { printRemovedDeltas(w, result, which.DryRun) })
		}),
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&from, "from", nil, "remove the deltas from this old `IMAGE`; may be repeated")
	format := choice(&which.Format, delta.FormatDense, delta.FormatOCIDelta)
	format.text, which.Format = "", "" // There is no default.
	flags.Var(format, "format", "remove only deltas of this kind: dense or oci-delta")
	flags.BoolVarP(&which.All, "all", "a", false, "remove the deltas from every old image")
	flags.BoolVar(&which.DryRun, "dry-run", false, "only say what would be removed")
	cmd.MarkFlagsMutuallyExclusive("all", "from")
	everyPlatformFlag(cmd, &opts.Platform, "act on")
	loginFlags(cmd, &opts)
	return cmd
}

func printRemovedDeltas(w io.Writer, result engine.ListedDeltas, dryRun bool) {
	verb := "Removed"
	if dryRun {
		verb = "Would remove"
	}
	if len(result.Deltas) == 0 {
		fmt.Fprintln(w, "No deltas to remove")
	}
	for _, d := range result.Deltas {
		fmt.Fprintln(w, progress.Printable(fmt.Sprintf("%s %s: %s delta for %s from %s to %s, %s",
			verb, image.Short(d.Digest), d.Format, d.Platform, versionName(d.From), versionName(d.To), progress.Bytes(d.Size))))
	}
}

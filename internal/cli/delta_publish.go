package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() {
	registerUnder("delta", newDeltaPublishCommand)
	hint(engine.ErrNotInRegistry, "push it first; for delta files there are `sheaf delta create` and `inspect`")
}

func newDeltaPublishCommand(a *app) *cobra.Command {
	const both = "both"
	var opts engine.PublishOptions
	var from []string
	var format string
	var dense bool
	cmd := &cobra.Command{
		Use: "publish NEW [--previous N] [--from OLD...]", Args: cobra.MinimumNArgs(1),
		Short: "Attach deltas to an image in its registry",
		Long: `Make the delta from each OLD to NEW, and attach it to NEW in its registry, where
a plain pull finds it. An OLD that is not in the store is read from a registry.
--previous finds the releases before NEW by the numbers in their tags, or else by
when they were created; on a first release there are none, which is no error.
Each platform of an index gets its deltas. Deltas that are there already, made
with the same options, are not made again.`,
		Example: `  sheaf delta publish quay.io/example/os:42 --previous 3
  sheaf delta publish quay.io/example/os:42 --from quay.io/example/os:41 quay.io/example/os:40
  sheaf delta publish quay.io/example/os:42 --from previous.oci-archive --format both`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			switch {
			case len(from) == 0 && len(args) > 1:
				return usagef("unexpected argument %q; old images follow --from", args[1])
			case len(from) == 0 && opts.Previous == 0:
				return usagef("give --from or --previous")
			case dense && format != delta.FormatDense:
				return usagef("--dense contradicts --format %s", format)
			}
			opts.From, opts.Formats = parseRefs(append(from, args[1:]...)), []string{format}
			if format == both {
				opts.Formats = []string{delta.FormatDense, delta.FormatOCIDelta}
			}
			if opts.Dense.Version != 0 && format == delta.FormatOCIDelta {
				return usagef("--dense-version needs the dense format")
			}
			result, err := e.PublishDeltas(ctx, image.ParseRef(args[0]), opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) { printPublished(w, result) })
		}),
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&from, "from", nil, "make a delta from this `IMAGE`; more may follow")
	flags.Var(&flagValue{kind: "N", set: func(s string) (err error) {
		if opts.Previous, err = strconv.Atoi(s); err != nil || opts.Previous < 1 {
			return errors.New("it must be a number, and at least 1")
		}
		return nil
	}}, "previous", "make deltas from this many releases before NEW in its repository")
	flags.BoolVar(&dense, "dense", false, "the same as --format dense")
	flags.Var(choice(&format, delta.FormatDense, delta.FormatOCIDelta, both), "format", "the kind of delta: dense, oci-delta or both")
	flags.BoolVar(&opts.Parses, "parses", true, "also attach the layers' parses, which mirrors and pull --exact need")
	denseFlags(cmd, &opts.Dense)
	everyPlatformFlag(cmd, &opts.Platform, "publish for")
	loginFlags(cmd, &opts.OpenOptions)
	linkFlags(cmd, &opts.Registry)
	return cmd
}

func printPublished(w io.Writer, result engine.Published) {
	rows := [][]string{{"FROM", "PLATFORM", "FORMAT", "SIZE", "CHANGED LAYERS", "STATUS"}}
	for _, d := range result.Deltas {
		status := "published"
		if d.Existed {
			status = "already there"
		}
		rows = append(rows, []string{d.From, d.Platform, d.Format, progress.Bytes(d.Size), progress.Bytes(d.LayerBytes), status})
	}
	if len(rows) == 1 {
		fmt.Fprintln(w, "No deltas to publish")
	} else {
		table(w, rows)
	}
	for _, p := range result.Parses {
		fmt.Fprintf(w, "Parses of %s: %s for %s, %d made now\n", image.Short(p.Target), progress.Bytes(p.Size), progress.Count(p.Layers, "layer"), p.Made)
	}
}

package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
)

func init() { registerUnder("delta", newDeltaCreateCommand) }

func newDeltaCreateCommand(a *app) *cobra.Command {
	var opts engine.CreateDeltaOptions
	var denseOptions delta.DenseOptions
	var dense, statistics bool
	var format string
	var noteIgnored func(ctx context.Context, dense bool)
	cmd := &cobra.Command{
		Use: "create OLD NEW OUT", Args: arguments,
		Short: "Make the delta that turns one image into another",
		Long: `Make the delta that turns the image OLD into the image NEW. Each may be in the
store, in an archive or layout, or anywhere else that sheaf reads images from.
OUT is a file, oci-archive:FILE, oci:DIR[:NAME] or a docker:// reference.
The signatures that NEW has are embedded.`,
		Example: `  sheaf delta create old.oci-archive new.oci-archive update.delta
  sheaf delta create --dense -s os:1 os:2 /mnt/usb/update.delta`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			if dense && format == delta.FormatOCIDelta {
				return usagef("--dense is short for --format dense, and excludes --format %s", format)
			}
			dense = dense || format == delta.FormatDense
			noteIgnored(ctx, dense)
			if denseOptions.Version != 0 && !dense {
				return usagef("--dense-version needs --dense")
			}
			if denseOptions.MaxApplyMemory != 0 && !dense {
				return usagef("--max-apply-memory needs --dense: other deltas apply in little memory anyway")
			}
			opts.Format, opts.DenseVersion, opts.MaxApplyMemory = delta.FormatOCIDelta, int(denseOptions.Version), denseOptions.MaxApplyMemory
			if dense {
				opts.Format = delta.FormatDense
			}
			if err := a.claimStdout(args[2]); err != nil {
				return err
			}
			summary, err := e.CreateDelta(ctx, image.ParseRef(args[0]), image.ParseRef(args[1]), image.ParseRef(args[2]), opts)
			if err != nil {
				return err
			}
			return report(a, summary, func(w io.Writer) {
				if statistics {
					printStatistics(w, summary)
				}
			})
		}),
	}
	flags := cmd.Flags()
	flags.BoolVar(&opts.Exact, "exact", false, "embed the layers' parses, so that apply, push and save give the original digest")
	flags.BoolVar(&dense, "dense", false, "see inside compressed files: far smaller, but only sheaf applies it")
	denseFlags(cmd, &denseOptions)
	flags.StringArrayVar(&opts.Signatures, "signature", nil, "embed the signatures in this `ARTIFACT`, an archive or layout; may be repeated")
	flags.BoolVarP(&statistics, "statistics", "s", false, "print the layers' counts and sizes")
	flags.Var(choice(&format, delta.FormatOCIDelta, delta.FormatDense), "format", "the delta's format: oci-delta or dense")
	format = "" // until it is given
	noteIgnored = ociDeltaFlags(cmd, &opts.ZstdLevel, &statistics)
	openFlags(cmd, &opts.OpenOptions)
	return cmd
}

// printStatistics uses the labels of oci-delta, for scripts that look for them.
func printStatistics(w io.Writer, s delta.Summary) {
	count, size := map[delta.Fate]int{}, map[delta.Fate]int64{}
	for _, l := range s.Layers {
		count[l.Fate]++
		size[l.Fate] += l.DeltaSize
	}
	sent := size[delta.Diffed] + size[delta.Original]
	table(w, [][]string{
		{"New image layers:", fmt.Sprint(len(s.Layers))},
		{"Processed layers:", fmt.Sprint(len(s.Layers) - count[delta.Reused])},
		{"Skipped layers:", fmt.Sprint(count[delta.Reused])},
		{"Processed layer bytes:", fmt.Sprint(s.ChangedSize)},
		{"Tar-diff layer bytes:", fmt.Sprint(size[delta.Diffed])},
		{"Original layer bytes:", fmt.Sprint(size[delta.Original])},
		{"Bytes saved:", fmt.Sprintf("%d (%s)", s.ChangedSize-sent, percentOf(s.ChangedSize-sent, s.ChangedSize))},
	})
}

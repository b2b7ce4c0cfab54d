package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/delta/estimate"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { registerUnder("delta", newDeltaEstimateCommand) }

func newDeltaEstimateCommand(a *app) *cobra.Command {
	var opts engine.OpenOptions
	var dense delta.DenseOptions
	cmd := &cobra.Command{
		Use: "estimate OLD NEW", Args: arguments,
		Short: "Show what an update would cost by layers and by deltas",
		Long: `Show the download from OLD to NEW by layers, as an oci-delta and as a dense delta,
what applying the dense one takes, the files that cost most, and what the build
could do better. Both deltas are made and dropped; nothing is stored or published.`,
		Example: `  sheaf delta estimate quay.io/example/os:1 quay.io/example/os:2
  sheaf delta estimate --json old.oci-archive new.oci-archive`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			result, err := e.EstimateDelta(ctx, image.ParseRef(args[0]), image.ParseRef(args[1]), dense, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) { printEstimate(w, result) })
		}),
	}
	denseFlags(cmd, &dense)
	openFlags(cmd, &opts)
	return cmd
}

func printEstimate(w io.Writer, r estimate.Result) {
	row := func(route string, size int64, readers string) []string {
		return []string{route, progress.Bytes(size), percentOf(size, r.Layers), readers}
	}
	table(w, [][]string{
		{"ROUTE", "DOWNLOAD", "OF LAYERS", "APPLIED BY"},
		{"whole image", progress.Bytes(r.Image), "", "any client"},
		row("changed layers", r.Layers, "any client"),
		row("oci-delta", r.OCIDelta, "sheaf, oci-delta"),
		row("dense", r.Dense, "sheaf"),
	})
	if r.Costs.ApplyMemory > 0 {
		fmt.Fprintf(w, "\nApplying the dense delta takes about %.1f s of CPU time on a server, and %s of memory,\nor %s with temporary files. The other routes take little more than unpacking.\n",
			r.Work, progress.Bytes(r.Costs.ApplyMemory), progress.Bytes(min(r.Costs.LeastMemory, r.Costs.ApplyMemory)))
	}
	const mostFiles = 10
	rows := [][]string{{"IN DENSE", "SHARE", "SIZE", "FILE"}}
	for _, f := range r.Costs.Files[:min(len(r.Costs.Files), mostFiles)] {
		rows = append(rows, []string{progress.Bytes(f.Cost), percentOf(f.Cost, r.Dense), progress.Bytes(f.Size), f.Path})
	}
	if len(rows) > 1 {
		fmt.Fprintln(w)
		table(w, rows)
	}
	for _, advice := range r.Advice {
		fmt.Fprintf(w, "\n%s\n", advice.Text)
	}
}

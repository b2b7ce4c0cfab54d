package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { registerUnder("delta", newDeltaInspectCommand) }

func newDeltaInspectCommand(a *app) *cobra.Command {
	var opts engine.OpenOptions
	var verbose bool
	cmd := &cobra.Command{
		Use: "inspect DELTA", Args: arguments,
		Short: "Show what a delta holds, and where its bytes went",
		Long: `Show a delta's old and new image, and the fate and saving of each layer.
With -v, also the kinds of data and the files that cost most; --json lists every
file. The old image is not needed.`,
		Example: `  sheaf delta inspect -v update.delta`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			summary, err := e.InspectDelta(ctx, image.ParseRef(args[0]), verbose, opts)
			if err != nil {
				return err
			}
			return report(a, summary, func(w io.Writer) { printDelta(w, summary) })
		}),
	}
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "read the payloads, and show what costs most")
	loginFlags(cmd, &opts)
	return cmd
}

func printDelta(w io.Writer, s delta.Summary) {
	head := [][]string{{"Format:", s.Format}}
	if s.Version > 0 {
		head = append(head, []string{"Version:", fmt.Sprint(s.Version)})
	}
	if s.Work > 0 {
		head = append(head, []string{"Work:", fmt.Sprintf("about %.1f s of CPU time on a server", s.Work)})
	}
	table(w, append(head, [][]string{
		{"Source:", cmp.Or(string(s.Source), "not stated")},
		{"Source ID:", cmp.Or(string(s.SourceID), "not stated")},
		{"Target:", string(s.Target)},
		{"Target ID:", string(s.TargetID)},
		{"Signatures:", fmt.Sprint(s.Signatures)},
		{"Size:", fmt.Sprintf("%s, for %s of changed layers in an image of %s",
			progress.Bytes(s.Size), progress.Bytes(s.ChangedSize), progress.Bytes(s.ImageSize))},
	}...))
	rows := [][]string{{}, {"LAYER", "FATE", "SIZE", "IN DELTA", "SAVED"}}
	for _, l := range s.Layers {
		rows = append(rows, []string{image.Short(l.DiffID), string(l.Fate), progress.Bytes(l.Size), progress.Bytes(l.DeltaSize), percentOf(l.Size-l.DeltaSize, l.Size)})
	}
	if len(s.LooseBlobs) > 0 {
		rows = append(rows, nil, []string{"LOOSE BLOB", "FATE", "IN DELTA"})
	}
	for _, b := range s.LooseBlobs {
		rows = append(rows, []string{image.Short(b.Digest), string(b.Fate), progress.Bytes(b.DeltaSize)})
	}
	table(w, rows)
	if s.Costs != nil {
		printCosts(w, s.Costs, s.Size)
	}
}

func printCosts(w io.Writer, costs *delta.Costs, total int64) {
	const dearestFiles, dearestKinds = 25, 3
	if costs.ApplyMemory > 0 {
		fmt.Fprintf(w, "\nMemory to apply: %s\nWith temporary files: %s\n", progress.Bytes(costs.ApplyMemory), progress.Bytes(min(costs.LeastMemory, costs.ApplyMemory)))
	}
	rows := [][]string{{}, {"KIND", "COST", "SHARE"}}
	for _, k := range costs.Kinds {
		rows = append(rows, []string{k.Kind, progress.Bytes(k.Cost), percentOf(k.Cost, total)})
	}
	if len(costs.Files) > 0 {
		rows = append(rows, nil, []string{"COST", "SIZE", "FILE"})
	}
	for _, f := range costs.Files[:min(len(costs.Files), dearestFiles)] {
		var notes []string
		for _, k := range f.Kinds[:min(len(f.Kinds), dearestKinds)] {
			notes = append(notes, k.Kind+" "+progress.Bytes(k.Cost))
		}
		if note := sourcesNote(f); note != "" {
			notes = append(notes, note)
		}
		if len(notes) > 0 {
			f.Path += " (" + strings.Join(notes, ", ") + ")"
		}
		rows = append(rows, []string{progress.Bytes(f.Cost), progress.Bytes(f.Size), f.Path})
	}
	table(w, rows)
}

// sourcesNote says what a file is made from, unless that is just its old self.
func sourcesNote(f delta.FileCost) string {
	switch {
	case len(f.Sources) > 1:
		return "from " + progress.Count(len(f.Sources), "file")
	case len(f.Sources) == 1 && f.Sources[0] != f.Path:
		return "from " + f.Sources[0]
	}
	return ""
}

func percentOf(part, whole int64) string {
	if whole == 0 && part != 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(part)/float64(max(whole, 1)))
}

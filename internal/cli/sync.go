package cli

import (
	"context"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/view"
)

func init() { register(newSyncCommand) }

func newSyncCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "sync", GroupID: groupStore, Args: arguments,
		Short:   "Make the views match the named and pinned images",
		Long:    "Add to each view the images that it lacks, and remove those that are no longer wanted.\nIt needs no network. To find damage, use fsck.",
		Example: "  sheaf sync",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			result, err := e.Sync(ctx)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) { printViews(w, result) })
		}),
	}
}

func printViews(w io.Writer, result view.Result) {
	if !result.On() {
		fmt.Fprintln(w, "Unified storage is not enabled; `sheaf unify` turns it on")
		return
	}
	fmt.Fprintf(w, "Unified storage is %s, for %s\n\n", result.Unified, progress.Count(result.Images, "image"))
	rows := [][]string{{"VIEW", "ADDED", "REMOVED", "FILES"}}
	for _, v := range result.Views {
		files := "shared"
		if v.Copies {
			files = "copied"
		}
		rows = append(rows, []string{string(v.Name), strconv.Itoa(v.Added), strconv.Itoa(v.Removed), files})
	}
	table(w, rows)
}

package cli

import (
	"cmp"
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { register(newHistoryCommand) }

func newHistoryCommand(a *app) *cobra.Command {
	var opts engine.OpenOptions
	cmd := &cobra.Command{
		Use: "history IMAGE", GroupID: groupImages, Args: arguments,
		Short:   "List an image's layers and build steps, the last first",
		Example: "  sheaf history os:stable",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			steps, err := e.History(ctx, image.ParseRef(args[0]), opts)
			if err != nil {
				return err
			}
			return report(a, steps, func(w io.Writer) {
				rows := [][]string{{"LAYER", "CREATED", "SIZE", "CREATED BY"}}
				for _, s := range steps {
					rows = append(rows, []string{cmp.Or(image.Short(s.DiffID), "-"), date(s.Created), progress.Bytes(s.Size), cmp.Or(s.CreatedBy, s.Comment)})
				}
				table(w, rows)
			})
		}),
	}
	openFlags(cmd, &opts)
	return cmd
}

package cli

import (
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { register(newLsCommand) }

func newLsCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "ls", Aliases: []string{"images"}, GroupID: groupImages, Args: arguments,
		Short:   "List the images in the store",
		Long:    "List the images in the store. One without a name shows as <none>; prune removes it unless it is pinned.",
		Example: "  sheaf ls --json",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			images, err := e.List(ctx)
			if err != nil {
				return err
			}
			return report(a, images, func(w io.Writer) {
				rows := [][]string{{"NAME", "DIGEST", "PLATFORM", "CREATED", "SIZE"}}
				for _, s := range images {
					for i := range max(len(s.Names), 1) {
						name := namesOrNone(s.Names[i:min(i+1, len(s.Names))])
						rows = append(rows, []string{name, image.Short(s.Digest), s.Platform, date(s.Created), progress.Bytes(s.Size)})
					}
				}
				table(w, rows)
			})
		}),
	}
}

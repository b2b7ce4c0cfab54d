package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { register(newDfCommand) }

func newDfCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "df", GroupID: groupStore, Args: arguments,
		Short:   "Show the store's disk use, and what removing each image frees",
		Example: "  sheaf df",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			u, err := e.Usage(ctx)
			if err != nil {
				return err
			}
			return report(a, u, func(w io.Writer) {
				rows := [][]string{{"NAME", "DIGEST", "LOGICAL", "REMOVING FREES"}}
				for _, img := range u.Images {
					rows = append(rows, []string{namesOrNone(img.Names), image.Short(img.Digest), progress.Bytes(img.Logical), progress.Bytes(img.Unique)})
				}
				table(w, rows)
				fmt.Fprintln(w)
				table(w, [][]string{
					{"Pool:", progress.Bytes(u.Pool)}, {"Blobs:", progress.Bytes(u.Blobs)},
					{"Temporary:", progress.Bytes(u.Temporary)}, {"Total:", progress.Bytes(u.Total)},
				})
			})
		}),
	}
}

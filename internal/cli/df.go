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
		Short:   "Show the store's disk use, what sharing saves, and what removing each image frees",
		Example: "  sheaf df",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			u, err := e.Usage(ctx)
			if err != nil {
				return err
			}
			return report(a, u, func(w io.Writer) {
				rows := [][]string{{"NAME", "DIGEST", "LOGICAL", "REMOVING FREES"}}
				for _, img := range u.Images {
					rows = append(rows, []string{label(img.Summary), image.Short(img.Digest), progress.Bytes(img.Logical), progress.Bytes(img.Unique)})
				}
				table(w, rows)
				fmt.Fprintln(w)
				rows = [][]string{{"PART", "APPARENT", "ON DISK"}}
				for _, part := range u.Parts {
					if part.Apparent > 0 {
						rows = append(rows, []string{part.Name, progress.Bytes(part.Apparent), progress.Bytes(part.Real)})
					}
				}
				table(w, rows)
				fmt.Fprintln(w)
				table(w, [][]string{
					{"Logical size:", progress.Bytes(u.Logical)},
					{"Saved by storing files once:", progress.Bytes(u.SavedByImages)},
					{"Saved by reflinks:", progress.Bytes(u.SavedByReflinks)},
					{"Temporary:", progress.Bytes(u.Temporary)},
					{"Total:", progress.Bytes(u.Total)},
				})
			})
		}),
	}
}

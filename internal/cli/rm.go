package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/store"
)

func init() { register(newRmCommand) }

func newRmCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "rm NAME...", Aliases: []string{"rmi"}, GroupID: groupImages, Args: arguments,
		Short:   "Remove names",
		Long:    "Remove names; a digest stands for all the names of its image. The content stays until `sheaf prune`.",
		Example: "  sheaf rm os:old && sheaf prune",
		RunE: a.onStore(func(ctx context.Context, s *store.Store, args []string) error {
			removed, err := s.Remove(ctx, args...)
			if err != nil {
				return err
			}
			return report(a, removed, func(w io.Writer) {
				for _, r := range removed {
					fmt.Fprintln(w, "Removed", progress.Printable(r.Name))
				}
			})
		}),
	}
}

package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { register(newTagsCommand) }

func newTagsCommand(a *app) *cobra.Command {
	var opts engine.OpenOptions
	var all bool
	cmd := &cobra.Command{
		Use: "tags REPOSITORY", GroupID: groupImages, Args: arguments,
		Short: "List the tags of a repository in a registry",
		Long: `List the tags of a repository in a registry, one to a line, with 1.9 before 1.10.
The sha256-… tags that hold signatures and deltas are left out.`,
		Example: `  sheaf tags quay.io/example/os`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			result, err := e.Tags(ctx, args[0], all, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) {
				for _, tag := range result.Tags {
					fmt.Fprintln(w, progress.Printable(tag))
				}
			})
		}),
	}
	cmd.Flags().BoolVarP(&all, "all", "a", false, "list the sha256-… tags too")
	loginFlags(cmd, &opts)
	return cmd
}

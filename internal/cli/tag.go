package cli

import (
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
)

func init() { register(newTagCommand) }

func newTagCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "tag IMAGE NAME", GroupID: groupImages, Args: arguments,
		Short:   "Give an image in the store another name",
		Example: "  sheaf tag os:testing os:stable",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			if err := image.CheckName(args[1]); err != nil {
				return usageError{err}
			}
			result, err := e.Tag(ctx, args[0], args[1])
			if err != nil {
				return err
			}
			return report(a, result, func(io.Writer) {})
		}),
	}
}

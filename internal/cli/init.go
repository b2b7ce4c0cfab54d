package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/format/fsverity"
)

func init() { register(newInitCommand) }

func newInitCommand(a *app) *cobra.Command {
	var verity fsverity.Algorithm
	cmd := &cobra.Command{
		Use: "init", GroupID: groupStore, Args: arguments,
		Short:   "Create the store",
		Long:    "Create the store. Other commands create it on first use; init is for choosing its hash.",
		Example: "  sheaf --store /srv/images init --verity sha256",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			result, err := e.Init(ctx, verity)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) {
				verb := "Found"
				if result.Created {
					verb = "Created"
				}
				fmt.Fprintf(w, "%s store %s (format %d, %s)\n", verb, result.Store, result.Version, result.Verity)
			})
		}),
	}
	cmd.Flags().Var(&flagValue{kind: "HASH", set: func(s string) (err error) {
		verity, err = fsverity.ParseAlgorithm(s)
		return err
	}}, "verity", "name files by this fs-verity hash: sha256 or sha512 (default sha512)")
	return cmd
}

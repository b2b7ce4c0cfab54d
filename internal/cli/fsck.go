package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view"
)

func init() { register(newFsckCommand) }

func newFsckCommand(a *app) *cobra.Command {
	var repair bool
	var opts engine.OpenOptions
	cmd := &cobra.Command{
		Use: "fsck", GroupID: groupStore, Args: arguments,
		Short: "Verify everything in the store",
		Long: "Verify every blob and object, replay every layer, and compare every view with the pool.\n" +
			"The exit status is 1 if damage is found and remains.",
		Example: "  sheaf fsck --repair",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			result, err := e.Fsck(ctx, repair, opts)
			if err != nil {
				return err
			}
			err = report(a, result, func(w io.Writer) {
				printProblems(w, "repaired", result.Repaired)
				printProblems(w, "damaged", result.Problems)
				if len(result.Views) > 0 {
					fmt.Fprintf(w, "Checked the views: %s\n", view.Join(result.Views))
				} else if !slices.ContainsFunc(result.Problems, func(p store.Problem) bool { return p.Kind == "views" }) {
					fmt.Fprintln(w, "Unified storage is not enabled, so there are no views to check")
				}
				fmt.Fprintf(w, "Checked %s, %s, %s and %s: %s\n", progress.Count(result.Images, "image"), progress.Count(result.Layers, "layer"),
					progress.Count(result.Blobs, "blob"), progress.Count(result.Objects, "object"), progress.Count(len(result.Problems), "problem"))
			})
			switch {
			case err != nil || len(result.Problems) == 0:
				return err
			case result.Denied():
				return errors.New("found no damage, but may not read everything; run as the store's owner, or in `podman unshare` for rootless podman's view")
			case repair:
				return fmt.Errorf("could not repair %s; pull or load the affected images again, or remove them", progress.Count(len(result.Problems), "problem"))
			}
			return fmt.Errorf("found %s; run `sheaf fsck --repair`", progress.Count(len(result.Problems), "problem"))
		}),
	}
	cmd.Flags().BoolVar(&repair, "repair", false, "mend what is damaged, fetching only the layers that the store cannot rebuild")
	loginFlags(cmd, &opts)
	return cmd
}

func printProblems(w io.Writer, state string, problems []store.Problem) {
	for _, p := range problems {
		line := state + ": " + p.Detail
		if p.Denied && state != "repaired" {
			line = "not checked: " + p.Detail
		}
		if len(p.Images) > 0 {
			line += " (affects " + strings.Join(p.Images, ", ") + ")"
		}
		fmt.Fprintln(w, progress.Printable(line))
	}
}

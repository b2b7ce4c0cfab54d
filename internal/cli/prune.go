package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/store"
)

func init() { register(newPruneCommand) }

func newPruneCommand(a *app) *cobra.Command {
	var opts store.PruneOptions
	cmd := &cobra.Command{
		Use: "prune", GroupID: groupStore, Args: arguments,
		Short: "Free what no name or pin reaches",
		Long: `Free what no name or pin reaches. VMs, snapshots, mounts, boot entries and the
bound images of what stays are pins.`,
		Example: "  sheaf prune --blobs --dry-run",
		RunE: a.onStore(func(ctx context.Context, s *store.Store, _ []string) error {
			result, err := s.Prune(ctx, opts)
			if err != nil {
				return err
			}
			removed, freed := "Removed", "Freed"
			if result.DryRun {
				removed, freed = "Would remove", "Would free"
			}
			return report(a, result, func(w io.Writer) {
				for _, img := range result.Images {
					fmt.Fprintln(w, removed, image.Short(img.Digest), namesOrNone(img.Names))
				}
				parts := progress.Count(result.Blobs, "blob") + ", " + progress.Count(result.Objects, "object")
				if result.ViewBytes > 0 {
					parts += ", " + progress.Bytes(result.ViewBytes) + " in views"
				}
				fmt.Fprintf(w, "%s %s (%s)\n", freed, progress.Bytes(result.Bytes), parts)
			})
		}),
	}
	cmd.Flags().BoolVarP(&opts.All, "all", "a", false, "remove named images too, unless they are pinned")
	cmd.Flags().BoolVar(&opts.Blobs, "blobs", false, "also drop the compressed layers that the pool can replay")
	cmd.Flags().BoolVar(&opts.DryRun, "dry-run", false, "only say what would be removed")
	cmd.Flags().BoolP("force", "f", false, "accepted for podman's sake; prune never asks, and never breaks a pin")
	return cmd
}

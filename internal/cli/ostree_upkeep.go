package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() {
	registerUnder("ostree", newOSTreePruneCommand)
	registerUnder("ostree", newOSTreeFsckCommand)
}

func newOSTreePruneCommand(a *app) *cobra.Command {
	var opts repo.PruneOptions
	cmd := &cobra.Command{
		Use: "prune", Args: arguments,
		Short:   "Delete objects that no commit needs",
		Long:    "Delete unreachable objects. As in ostree, every commit is kept unless --refs-only is given.",
		Example: "  sheaf ostree --repo repo prune --refs-only --depth 2",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, _ []string) error {
			if opts.Depth >= 0 && !opts.RefsOnly {
				progress.Warnf(ctx, "--depth has no effect without --refs-only")
			}
			result, err := r.Prune(ctx, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) {
				fmt.Fprintln(w, "Total objects:", result.Objects)
				switch objects, size := progress.Count(result.Deleted, "object"), progress.Bytes(result.BytesFreed); {
				case result.Deleted == 0:
					fmt.Fprintln(w, "No unreachable objects")
				case opts.DryRun:
					fmt.Fprintf(w, "Would delete %s, freeing %s\n", objects, size)
				default:
					fmt.Fprintf(w, "Deleted %s, %s freed\n", objects, size)
				}
			})
		}),
	}
	cmd.Flags().BoolVar(&opts.RefsOnly, "refs-only", false, "keep only the commits that refs lead to")
	cmd.Flags().IntVar(&opts.Depth, "depth", -1, "with --refs-only, keep `N` parents of each ref; -1 is all")
	cmd.Flags().BoolVar(&opts.DryRun, "no-prune", false, "only count what would be deleted")
	return cmd
}

func newOSTreeFsckCommand(a *app) *cobra.Command {
	var remove bool
	cmd := &cobra.Command{
		Use: "fsck", Args: arguments,
		Short:   "Verify every object and ref",
		Long:    "Verify every object against its checksum, and that every ref and commit is complete. The exit status is 1 if anything is wrong.",
		Example: "  sheaf ostree --repo repo fsck --delete",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, _ []string) error {
			result, err := r.Fsck(ctx, remove)
			if err != nil {
				return err
			}
			problems := progress.Count(len(result.Problems), "problem")
			err = report(a, result, func(w io.Writer) {
				for _, p := range result.Problems {
					fmt.Fprintln(w, progress.Printable(p.Message))
					for _, commit := range p.Commits {
						fmt.Fprintln(w, "  needed by commit", commit)
					}
				}
				for _, commit := range result.Partial {
					fmt.Fprintln(w, "commit", commit, "was pulled in part")
				}
				fmt.Fprintf(w, "Checked %s and %s: %s\n", progress.Count(result.Commits, "commit"), progress.Count(result.Objects, "object"), problems)
			})
			switch {
			case err != nil || len(result.Problems) == 0:
				return err
			case remove:
				return fmt.Errorf("found %s and deleted what was corrupt; pull or commit it again", problems)
			}
			return fmt.Errorf("found %s; run `sheaf ostree fsck --delete`, then pull or commit again", problems)
		}),
	}
	cmd.Flags().BoolVar(&remove, "delete", false, "delete corrupt objects, so that a pull or commit replaces them")
	cmd.Flags().BoolP("all", "a", true, "go on after the first problem, as is always done")
	return cmd
}

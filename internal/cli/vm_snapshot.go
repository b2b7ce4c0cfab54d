package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/vm"
)

func init() { registerUnder("vm", newSnapshotCommand) }

func newSnapshotCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "snapshot",
		Short: "Keep a VM's disk, to create VMs from",
		Example: `  sheaf vm snapshot create web configured
  sheaf vm create web2 --from-snapshot configured`,
	}
	cmd.AddCommand(newSnapshotCreateCommand(a), newSnapshotLsCommand(a), newSnapshotDeleteCommand(a))
	return cmd
}

func newSnapshotCreateCommand(a *app) *cobra.Command {
	var comment string
	cmd := &cobra.Command{
		Use: "create VM NAME", Args: arguments,
		Short:   "Take a snapshot of a stopped VM",
		Long:    "Take a snapshot of a stopped VM's writable disk, by reflink or else by sparse copy. It pins the image.",
		Example: `  sheaf vm snapshot create web configured --comment "after setup"`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			var s *vm.Snapshot
			err := e.OnVM(ctx, "snapshot", args[0], func(m *vm.Manager) (err error) {
				s, err = m.Snapshot(ctx, args[0], args[1], comment)
				return err
			})
			if err != nil {
				return err
			}
			return report(a, s, func(w io.Writer) { fmt.Fprintf(w, "Created snapshot %s of %s\n", s.Name, s.Source) })
		}),
	}
	cmd.Flags().StringVar(&comment, "comment", "", "a `TEXT` to show in the list")
	return cmd
}

func newSnapshotLsCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "ls", Args: arguments,
		Short:   "List the snapshots",
		Example: "  sheaf vm snapshot ls --json",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			snapshots, err := e.Snapshots(ctx)
			if err != nil {
				return err
			}
			return report(a, snapshots, func(w io.Writer) {
				rows := [][]string{{"NAME", "VM", "IMAGE", "DIGEST", "CREATED", "WRITTEN", "COMMENT"}}
				for _, s := range snapshots {
					rows = append(rows, []string{
						s.Name, s.Source, s.Image, image.Short(s.LowerDigest), date(&s.CreatedAt), progress.Bytes(s.UsedBytes), cmp.Or(s.Problem, s.Comment),
					})
				}
				table(w, rows)
			})
		}),
	}
}

func newSnapshotDeleteCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "delete NAME...", Aliases: []string{"rm"}, Args: arguments,
		Short:   "Delete snapshots",
		Long:    "Delete snapshots. VMs that were created from them stay.",
		Example: "  sheaf vm snapshot delete configured",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			return eachName(ctx, a, args, "Deleted snapshot", func(name string) error { return e.DeleteSnapshot(ctx, name) })
		}),
	}
}

package cli

import (
	"context"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/ostree/staticdelta"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { registerUnder("ostree", newOSTreeDeltaCommand) }

func newOSTreeDeltaCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "static-delta",
		Short:   "Make, list and apply static deltas",
		Example: "  sheaf ostree --repo repo static-delta generate os/stable",
	}
	cmd.AddCommand(newOSTreeGenerateCommand(a), &cobra.Command{
		Use: "list", Args: arguments,
		Short:   "List the static deltas, as FROM-TO",
		Example: "  sheaf ostree --repo repo static-delta list",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, _ []string) error {
			deltas, err := r.Deltas()
			if err == nil && len(deltas) == 0 && !a.json {
				progress.Infof(ctx, "no static deltas")
			}
			return reportLines(a, deltas, err)
		}),
	}, &cobra.Command{
		Use: "apply-offline PATH", Args: arguments,
		Short:   "Add the commit in a static delta, and print its checksum",
		Long:    "PATH is the delta's directory or its superblock. No ref moves; name the commit with `refs --create`.",
		Example: "  sheaf ostree --repo repo static-delta apply-offline update.delta",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, args []string) error {
			sum, err := staticdelta.ApplyOffline(ctx, r, args[0])
			if err != nil {
				return err
			}
			return report(a, commit.Committed{Commit: sum}, func(w io.Writer) { fmt.Fprintln(w, sum) })
		}),
	})
	return cmd
}

func newOSTreeGenerateCommand(a *app) *cobra.Command {
	var opts staticdelta.Request
	var noPatches bool
	cmd := &cobra.Command{
		Use: "generate [TO]", Args: arguments,
		Short: "Make a static delta",
		Example: `  sheaf ostree --repo repo static-delta generate os/stable
  sheaf ostree --repo repo static-delta generate --from os/old --to os/stable --min-fallback-size 0 --inline --filename update.delta`,
		RunE: a.inRepo(func(ctx context.Context, e *engine.Engine, r *repo.Repo, args []string) error {
			if err := e.CheckOutput(ctx, image.Ref{Location: opts.Filename}, engine.OpenOptions{}, image.Ref{Location: r.Dir()}); err != nil {
				return err
			}
			if (opts.To == "") == (len(args) == 0) {
				return usagef("give either TO or --to")
			}
			if opts.To = append(args, opts.To)[0]; noPatches {
				opts.MaxPatchSize = 0
			}
			result, err := staticdelta.Make(ctx, r, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) {
				if result.Size == 0 {
					fmt.Fprintln(w, "Delta", result.DeltaID, "exists already")
					return
				}
				fmt.Fprintf(w, "Delta %s\n%s in %s; %s left to be fetched alone\n", result.DeltaID,
					progress.Bytes(result.Size), progress.Count(result.Parts, "part"), progress.Count(result.Fallbacks, "file"))
			})
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&opts.From, "from", "", "start from this `REV` (default the parent)")
	flags.StringVar(&opts.To, "to", "", "lead to this `REV`")
	flags.BoolVar(&opts.Empty, "empty", false, "start from nothing")
	cmd.MarkFlagsMutuallyExclusive("from", "empty")
	flags.BoolVar(&opts.Inline, "inline", false, "put the parts inside the superblock")
	flags.StringVar(&opts.Filename, "filename", "", "write the superblock to `PATH`, and the parts beside it")
	flags.BoolVarP(&opts.IfNotExists, "if-not-exists", "n", false, "do nothing if the repository has this delta")
	flags.BoolVar(&noPatches, "disable-bsdiff", false, "use only plain copies from old files")
	flags.Var(megabytes(&opts.FallbackSize, 4), "min-fallback-size", "leave out new files over this size; 0 leaves out none")
	flags.Var(megabytes(&opts.MaxPatchSize, 128), "max-bsdiff-size", "use only plain copies for files over this size")
	flags.Var(megabytes(&opts.PartSize, 32), "max-chunk-size", "the size of a part before compression")
	return cmd
}

// megabytes is a flag in MB that stores bytes.
func megabytes(target *int64, fallback int) *flagValue {
	*target = int64(fallback) * 1e6
	return &flagValue{kind: "MB", text: strconv.Itoa(fallback), set: func(s string) error {
		n, err := strconv.ParseUint(s, 10, 32)
		*target = int64(n) * 1e6
		return err
	}}
}

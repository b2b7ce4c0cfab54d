package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/gpg"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/query"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { registerUnder("ostree", newOSTreeSummaryCommand) }

func newOSTreeSummaryCommand(a *app) *cobra.Command {
	var update, view bool
	var style variantStyle
	var extra object.Metadata
	var signers gpg.Signers
	cmd := &cobra.Command{
		Use: "summary", Args: arguments,
		Short:   "Update or view the list of refs and static deltas",
		Long:    "The summary tells clients of a static server which refs and deltas exist. Update it after each commit and delta.",
		Example: "  sheaf ostree --repo repo summary -u --gpg-sign release@example.org",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, _ []string) error {
			if update {
				if err := r.UpdateSummary(ctx, extra, signers); err != nil {
					return err
				}
			} else if len(extra)+len(signers.KeyIDs)+len(signers.KeyFiles) > 0 {
				return usagef("signing and adding metadata need --update")
			}
			summary, err := query.ReadSummary(r)
			if err != nil {
				return err
			}
			return report(a, summary, func(w io.Writer) {
				if style.raw {
					fmt.Fprintln(w, style.text(summary.Raw))
				} else if view {
					printSummary(w, summary)
				}
			})
		}),
	}
	cmd.Flags().BoolVarP(&update, "update", "u", false, "write the summary anew")
	cmd.Flags().BoolVarP(&view, "view", "v", false, "print the summary")
	cmd.Flags().BoolVar(&style.raw, "raw", false, "print the summary in GVariant text notation")
	cmd.MarkFlagsOneRequired("update", "view", "raw")
	cmd.Flags().VarP(metadataFlag(&extra, gvariant.ParseText), "add-metadata", "m", "add a value in GVariant text notation")
	signFlags(cmd, &signers)
	return cmd
}

func printSummary(w io.Writer, summary query.Summary) {
	for _, ref := range summary.Refs {
		fmt.Fprintf(w, "* %s\n    Latest Commit (%d bytes):\n      %s\n", progress.Printable(ref.Ref), ref.CommitSize, ref.Commit)
		if ref.Version != "" {
			fmt.Fprintln(w, "    Version:", progress.Printable(ref.Version))
		}
		if !ref.Date.IsZero() {
			fmt.Fprintln(w, "    Timestamp:", ref.Date.Format(ostreeDate))
		}
		fmt.Fprintln(w)
	}
	for _, delta := range summary.Deltas {
		fmt.Fprintln(w, "Static delta:", delta)
	}
	if !summary.Modified.IsZero() {
		fmt.Fprintln(w, "Last modified:", summary.Modified.Format(ostreeDate))
	}
	for _, item := range summary.Metadata {
		fmt.Fprintf(w, "%s: %s\n", progress.Printable(item.Key), item.Value)
	}
}

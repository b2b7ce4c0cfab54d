package cli

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

func init() {
	registerUnder("ostree", newOSTreeRefsCommand)
	registerUnder("ostree", newOSTreeRevParseCommand)
}

func newOSTreeRefsCommand(a *app) *cobra.Command {
	var create string
	var remove, force, whole bool
	cmd := &cobra.Command{
		Use: "refs [PREFIX]", Args: arguments,
		Short: "List, create or delete refs",
		Long:  "List the refs, or those below PREFIX. With --create, the argument is the revision to name.",
		Example: `  sheaf ostree --repo repo refs os
  sheaf ostree --repo repo refs --create os/previous os/stable^`,
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, args []string) error {
			prefix := append(args, "")[0]
			switch {
			case prefix == "" && (remove || create != ""):
				return usagef("missing PREFIX, or with --create the revision")
			case remove:
				deleted, err := r.DeleteRefs(func(ref repo.Ref) bool { return ref.Under(prefix) })
				return reportQuietly(a, deleted, err)
			case create != "":
				branch, err := r.CreateRef(ctx, create, prefix, force)
				return reportQuietly(a, branch, err)
			}
			branches, err := r.Branches(prefix)
			if err != nil {
				return err
			}
			return report(a, branches, func(w io.Writer) {
				for _, b := range branches {
					if !whole {
						b.Ref.Name = strings.TrimPrefix(b.Ref.Name, strings.TrimSuffix(prefix[strings.Index(prefix, ":")+1:], "/")+"/")
					}
					fmt.Fprintln(w, b.Ref)
				}
			})
		}),
	}
	cmd.Flags().BoolVar(&whole, "list", false, "do not leave the prefix out")
	cmd.Flags().BoolVar(&remove, "delete", false, "delete the refs; their objects stay until a prune")
	cmd.Flags().StringVar(&create, "create", "", "make this `REF`")
	cmd.Flags().BoolVar(&force, "force", false, "with --create, move a ref that exists")
	cmd.MarkFlagsMutuallyExclusive("delete", "create")
	return cmd
}

// reportQuietly ends a command that prints nothing but JSON.
func reportQuietly[T any](a *app, result T, err error) error {
	if err != nil {
		return err
	}
	return report(a, result, func(io.Writer) {})
}

// reportLines ends a command whose result is a list, with a line for each element.
func reportLines[T fmt.Stringer](a *app, list []T, err error) error {
	if err != nil {
		return err
	}
	return report(a, list, func(w io.Writer) {
		for _, element := range list {
			fmt.Fprintln(w, element)
		}
	})
}

func newOSTreeRevParseCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "rev-parse REV...", Args: arguments,
		Short:   "Print the checksums of revisions",
		Long:    "A revision is a ref, a checksum or the start of one, with a ^ for each step to a parent.",
		Example: "  sheaf ostree --repo repo rev-parse os/stable^^ 3fa9",
		RunE: a.inRepo(func(_ context.Context, _ *engine.Engine, r *repo.Repo, args []string) (err error) {
			sums := make([]object.Checksum, len(args))
			for i := 0; err == nil && i < len(args); i++ {
				sums[i], err = r.Resolve(args[i])
			}
			return reportLines(a, sums, err)
		}),
	}
}

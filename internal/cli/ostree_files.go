package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/ostree/checkout"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/query"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() {
	registerUnder("ostree", newOSTreeCheckoutCommand)
	registerUnder("ostree", newOSTreeLsCommand)
	registerUnder("ostree", newOSTreeCatCommand)
}

func newOSTreeCheckoutCommand(a *app) *cobra.Command {
	var opts checkout.Options
	cmd := &cobra.Command{
		Use: "checkout REV [DESTINATION]", Args: arguments,
		Short: "Write a commit out as a directory",
		Long: `Write a commit to a new directory, which appears whole or not at all. Files are
hardlinks into a bare repository, or with -U into a bare-user one, so do not
change them in place. Where links cannot be made, they are copies.`,
		Example: "  sheaf ostree --repo repo checkout -U os/stable rootfs",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, args []string) error {
			return checkout.Run(ctx, r, args[0], args[len(args)-1], opts)
		}),
	}
	cmd.Flags().BoolVarP(&opts.UserMode, "user-mode", "U", false, "set no owners, xattrs or setuid bits")
	cmd.Flags().StringVar(&opts.Subpath, "subpath", "", "write only this `PATH` of the commit")
	cmd.Flags().BoolVarP(&opts.RequireHardlinks, "require-hardlinks", "H", false, "fail rather than copy")
	cmd.Flags().BoolVarP(&opts.ForceCopy, "force-copy", "C", false, "never hardlink; reflinks are still used")
	cmd.MarkFlagsMutuallyExclusive("require-hardlinks", "force-copy")
	return cmd
}

type ostreeListing struct{ checksums, xattrs, namesOnly bool }

func newOSTreeLsCommand(a *app) *cobra.Command {
	var dirOnly, recursive bool
	var style ostreeListing
	cmd := &cobra.Command{
		Use: "ls REV [PATH...]", Args: arguments,
		Short:   "List the files of a commit",
		Example: "  sheaf ostree --repo repo ls -R os/stable /usr/bin",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, args []string) error {
			depth := 1
			if recursive {
				depth = -1
			} else if dirOnly {
				depth = 0
			}
			if len(args) == 1 {
				args = append(args, "/")
			}
			entries, err := query.List(ctx, r, args[0], args[1:], depth)
			if err != nil {
				return err
			}
			return report(a, entries, func(w io.Writer) {
				for _, entry := range entries {
					style.print(w, entry)
				}
			})
		}),
	}
	cmd.Flags().BoolVarP(&dirOnly, "dironly", "d", false, "list a directory itself, not what is in it")
	cmd.Flags().BoolVarP(&recursive, "recursive", "R", false, "list subdirectories too")
	cmd.Flags().BoolVarP(&style.checksums, "checksum", "C", false, "show checksums")
	cmd.Flags().BoolVarP(&style.xattrs, "xattrs", "X", false, "show extended attributes")
	cmd.Flags().BoolVar(&style.namesOnly, "nul-filenames-only", false, "print only paths, unescaped, each ending in a NUL")
	return cmd
}

func (style ostreeListing) print(w io.Writer, e query.Entry) {
	if style.namesOnly {
		fmt.Fprint(w, e.Path, "\x00")
		return
	}
	kind := map[string]string{"file": "-", "directory": "d", "symlink": "l"}[e.Type]
	fmt.Fprintf(w, "%s0%04o %d %d %6d ", kind, e.Mode, e.UID, e.GID, e.Size)
	for _, sum := range []object.Checksum{e.Checksum, e.DirMeta} {
		if style.checksums && !sum.IsZero() {
			fmt.Fprintf(w, "%s ", sum)
		}
	}
	if style.xattrs {
		fmt.Fprintf(w, "{ %s } ", object.SortedXattrs(e.Xattrs).Value())
	}
	if e.Target != "" {
		e.Path += " -> " + e.Target
	}
	fmt.Fprintln(w, progress.Printable(e.Path))
}

func newOSTreeCatCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "cat REV PATH...", Args: arguments,
		Short:   "Print files of a commit",
		Example: "  sheaf ostree --repo repo cat os/stable /usr/lib/os-release",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, args []string) error {
			return query.Cat(ctx, r, a.stdout, args[0], args[1:])
		}),
	}
}

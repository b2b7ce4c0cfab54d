package cli

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { register(newDiffCommand) }

func newDiffCommand(a *app) *cobra.Command {
	var opts engine.DiffOptions
	cmd := &cobra.Command{
		Use: "diff OLD NEW", GroupID: groupImages, Args: arguments,
		Short:   "List the files that differ between two images",
		Long:    "List the files that NEW has added (A), deleted (D) or modified (M). The exit status is 0 either way.",
		Example: "  sheaf diff os:stable docker://quay.io/example/os:testing",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			changes, err := e.Diff(ctx, image.ParseRef(args[0]), image.ParseRef(args[1]), opts)
			if err != nil {
				return err
			}
			letters := map[string]string{"added": "A", "removed": "D", "modified": "M"}
			return report(a, changes, func(w io.Writer) {
				for _, c := range changes {
					fmt.Fprint(w, letters[c.Change], " ", progress.Printable(c.Path))
					if len(c.What) > 0 {
						fmt.Fprintf(w, " (%s)", strings.Join(c.What, ", "))
					}
					fmt.Fprintln(w)
				}
			})
		}),
	}
	cmd.Flags().BoolVar(&opts.Mtime, "mtime", false, "count a changed modification time as a change")
	cmd.Flags().BoolVar(&opts.Sysroot, "sysroot", false, "also list the ostree objects in /sysroot, which repeat the other files")
	openFlags(cmd, &opts.OpenOptions)
	return cmd
}

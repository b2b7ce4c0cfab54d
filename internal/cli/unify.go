package cli

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/view"
)

func init() { register(newUnifyCommand) }

func newUnifyCommand(a *app) *cobra.Command {
	var opts engine.UnifyOptions
	var off bool
	cmd := &cobra.Command{
		Use: "unify", Aliases: []string{"set-unified"}, GroupID: groupStore, Args: arguments,
		Short: "Show every image to composefs, podman and ostree, from one copy on disk",
		Long: "Turn unified storage on: build the views of every named or pinned image by reflink, and from\n" +
			"then on keep them in step with the store. Run it again to change the views.",
		Example: "  sheaf unify --configure-podman\n  sheaf unify --views ostree,disk --allow-copy",
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			if off {
				return unifyOff(ctx, a, e)
			}
			result, err := e.Unify(ctx, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) {
				printViews(w, result.Result)
				switch access := result.Podman; {
				case access == nil:
				case access.Configured != "":
					fmt.Fprintf(w, "\npodman sees these images through %s\n", access.Configured)
				default:
					fmt.Fprintf(w, "\nFor podman to see these images, run `sheaf unify --configure-podman`, or add to storage.conf:\n\n%s", access.Setting)
				}
			})
		}),
	}
	cmd.Flags().Var(&flagValue{kind: "LIST", set: func(s string) (err error) {
		for _, name := range opts.Views {
			s += "," + string(name)
		}
		opts.Views, err = view.ParseNames(strings.Split(s, ","))
		return err
	}}, "views", "the views to keep besides composefs: podman, ostree, disk (default podman,ostree)")
	cmd.Flags().BoolVar(&opts.AllowCopy, "allow-copy", false, "where there are no reflinks, give each view a copy of the files")
	cmd.Flags().BoolVar(&opts.ConfigurePodman, "configure-podman", false, "add the view to additionalimagestores in podman's storage.conf")
	cmd.Flags().BoolVar(&off, "off", false, "empty the views and stop keeping them; the store keeps every image")
	for _, other := range []string{"views", "allow-copy", "configure-podman"} {
		cmd.MarkFlagsMutuallyExclusive("off", other)
	}
	return cmd
}

func unifyOff(ctx context.Context, a *app, e *engine.Engine) error {
	result, err := e.UnifyOff(ctx)
	if err != nil {
		return err
	}
	return report(a, result, func(w io.Writer) {
		if len(result.Views) == 0 {
			fmt.Fprintln(w, "Unified storage was off already")
			return
		}
		fmt.Fprintln(w, "Unified storage is off")
		for _, v := range result.Views {
			fmt.Fprintf(w, "Removed %s from the %s view\n", progress.Count(v.Removed, "image"), v.Name)
		}
	})
}

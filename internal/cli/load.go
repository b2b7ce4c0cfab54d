package cli

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { register(newLoadCommand) }

func newLoadCommand(a *app) *cobra.Command {
	var input string
	var open engine.OpenOptions
	var opts engine.AddOptions
	cmd := &cobra.Command{
		Use: "load [-i FILE]", GroupID: groupImages, Args: arguments,
		Short: "Store an image from an archive",
		Long: `Store an image from an OCI or docker archive, which may be compressed.
From one that holds several images, choose with -i oci-archive:FILE:NAME.`,
		Example: `  sheaf load -i os.oci-archive -t os:stable
  podman save localhost/os | sheaf load`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			if input == "-" && isTerminal(os.Stdin) {
				return usagef("give an archive with -i, or through a pipe")
			}
			result, err := e.Load(ctx, image.ParseRef(input), open, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) { printAdded(w, result) })
		}),
	}
	cmd.Flags().StringVarP(&input, "input", "i", "-", "read this `FILE`; - is standard input")
	platformFlag(cmd, &open.Platform)
	policyFlag(cmd, &open.Policy)
	addFlags(cmd, &opts)
	return cmd
}

func printAdded(w io.Writer, r engine.Added) {
	fmt.Fprintf(w, "Stored %s: %d of %s new, adding %s\n", namesOrNone(r.Names), r.NewLayers, progress.Count(r.Layers, "layer"), progress.Bytes(r.NewBytes))
	fmt.Fprintf(w, "Digest: %s\n", r.Digest)
}

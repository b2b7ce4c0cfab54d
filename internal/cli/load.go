package cli

import (
	"cmp"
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
	var digests digestFile
	cmd := &cobra.Command{
		Use: "load [FILE]", GroupID: groupImages, Args: arguments,
		Short: "Store the images of an archive",
		Long: `Store the images of an OCI or docker archive, which may be compressed. Without
FILE, read standard input. To take one of several, write oci-archive:FILE:NAME.`,
		Example: `  sheaf load os.oci-archive -t os:stable
  podman save localhost/os | sheaf load`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			if len(args) > 0 && input != "-" {
				return usagef("give either FILE or -i")
			} else if len(args) > 0 {
				input = args[0]
			}
			if input == "-" && isTerminal(os.Stdin) {
				return usagef("name an archive, or send one through a pipe")
			}
			if err := digests.prepare(ctx, e, open, input); err != nil {
				return err
			}
			results, err := e.Load(ctx, image.ParseRef(input), open, opts)
			if err == nil {
				err = digests.write(ctx, e, digestsOf(results, addedDigest)...)
			}
			return cmp.Or(err, reportEach(a, len(results) > 1, results, printAdded))
		}),
	}
	cmd.Flags().StringVarP(&input, "input", "i", "-", "the same as the argument `FILE`")
	platformFlag(cmd, &open.Platform)
	digests.flag(cmd)
	signerFlags(cmd, &open.Signers)
	policyFlag(cmd, &open.Policy)
	addFlags(cmd, &opts)
	return cmd
}

func printAdded(w io.Writer, r engine.Added) {
	fmt.Fprintf(w, "Stored %s: %d of %s new, adding %s\n", namesOrNone(r.Names), r.NewLayers, progress.Count(r.Layers, "layer"), progress.Bytes(r.NewBytes))
	fmt.Fprintf(w, "Digest: %s\n", r.Digest)
}

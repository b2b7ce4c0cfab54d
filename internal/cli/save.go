package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
)

func init() { register(newSaveCommand) }

func newSaveCommand(a *app) *cobra.Command {
	var output string
	var opts engine.OpenOptions
	cmd := &cobra.Command{
		Use: "save IMAGE -o FILE", GroupID: groupImages, Args: arguments,
		Short: "Write an image to an archive",
		Long: `Write an image to an OCI archive, with the same manifest digest. If its
compressed layers are not kept, they are recompressed and the digest changes.
FILE may also be oci:DIR[:NAME] or docker-archive:FILE[:NAME].`,
		Example: `  sheaf save os:stable -o os.oci-archive
  sheaf save os:stable -o docker-archive:- | docker load`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			if err := a.claimStdout(output); err != nil {
				return err
			}
			result, err := e.Save(ctx, image.ParseRef(args[0]), image.ParseRef(output), opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) { fmt.Fprintf(w, "Digest: %s\n", result.Digest) })
		}),
	}
	outputFlag(cmd, &output, "write this `FILE`; - is standard output")
	openFlags(cmd, &opts)
	return cmd
}

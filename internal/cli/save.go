package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/opencontainers/go-digest"
	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
)

func init() {
	register(newSaveCommand)
	hint(engine.ErrRecompressed, "to avoid that, first pull the image again with `sheaf pull --exact`")
}

func newSaveCommand(a *app) *cobra.Command {
	var output string
	var opts engine.OpenOptions
	var digests digestFile
	cmd := &cobra.Command{
		Use: "save IMAGE... -o FILE", GroupID: groupImages, Args: arguments,
		Short: "Write images to an archive",
		Long: `Write images to an OCI archive, with the same manifest digests. If compressed
layers are not kept, they are recompressed: the digest changes, and signatures go.
FILE may also be oci:DIR[:NAME] or docker-archive:FILE[:NAME].`,
		Example: `  sheaf save os:stable -o os.oci-archive
  sheaf save os:stable -o docker-archive:- | docker load`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			if err := a.claimStdout(output); err != nil {
				return err
			}
			if err := digests.prepare(ctx, e, opts, append(args, output)...); err != nil {
				return err
			}
			results, err := e.Save(ctx, parseRefs(args), image.ParseRef(output), opts)
			if err == nil {
				err = digests.write(ctx, e, digestsOf(results, func(s engine.Saved) digest.Digest { return s.Digest })...)
			}
			if err != nil {
				return err
			}
			return reportEach(a, len(args) > 1, results, func(w io.Writer, s engine.Saved) { fmt.Fprintf(w, "Digest: %s\n", s.Digest) })
		}),
	}
	outputFlag(cmd, &output, "write this `FILE`; - is standard output")
	digests.flag(cmd)
	openFlags(cmd, &opts)
	return cmd
}

package cli

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() {
	register(newPushCommand)
	hint(image.ErrDigestWouldChange, "first pull the image again with `sheaf pull --exact`")
	hint(engine.ErrIndexLeftBehind, "choose one with --platform")
}

func newPushCommand(a *app) *cobra.Command {
	return sending(a, "Pushed", (*engine.Engine).Push, &cobra.Command{
		Use: "push NAME [DEST]", GroupID: groupImages, Args: arguments,
		Short: "Write an image to a registry, with the same digest",
		Long: `Write an image and its signatures to a registry, a layout, an archive or
podman's storage. DEST is NAME if left out. The digest stays the same, unless a
compressed layer is neither kept nor at the destination: then it is recompressed.

An index in a registry, a layout or an archive goes whole, as with "sheaf copy".
NAME may also be a delta file, which is attached to the image that it makes.`,
		Example: `  sheaf push os:stable quay.io/example/os:stable
  sheaf push os:stable oci:/mnt/usb/images:stable
  sheaf push update.delta quay.io/example/os`,
	})
}

// sending completes push or copy, which differ only in what a bare source means.
func sending(a *app, done string, send func(*engine.Engine, context.Context, image.Ref, image.Ref, engine.PushOptions) (engine.Pushed, error), cmd *cobra.Command) *cobra.Command {
	var opts engine.PushOptions
	var digests digestFile
	cmd.RunE = a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
		dest := args[len(args)-1]
		if err := a.claimStdout(dest); err != nil {
			return err
		}
		if err := digests.prepare(ctx, e, opts.OpenOptions, args...); err != nil {
			return err
		}
		result, err := send(e, ctx, image.ParseRef(args[0]), image.ParseRef(dest), opts)
		if err == nil {
			err = digests.write(ctx, e, result.Digest)
		}
		if err != nil {
			return err
		}
		return report(a, result, func(w io.Writer) { printPushed(w, done, result) })
	})
	cmd.Flags().BoolVar(&opts.PreserveDigests, "preserve-digests", false, "fail rather than write the image under another digest")
	digests.flag(cmd)
	everyPlatformFlag(cmd, &opts.Platform, "take")
	loginFlags(cmd, &opts.OpenOptions)
	policyFlag(cmd, &opts.Policy)
	linkFlags(cmd, &opts.Registry)
	return cmd
}

func printPushed(w io.Writer, done string, result engine.Pushed) {
	fmt.Fprintf(w, "%s %s", done, result.Destination)
	if result.Uploaded > 0 {
		fmt.Fprintf(w, ", uploading %s", progress.Bytes(result.Uploaded))
	}
	fmt.Fprintln(w)
	if c := result.Carried; c != nil {
		parts := slices.Clone(c.Platforms)
		for _, kind := range []struct {
			count int
			noun  string
		}{{c.Signatures, "signature"}, {c.Deltas, "delta"}, {c.Others, "other artifact"}} {
			if kind.count > 0 {
				parts = append(parts, progress.Count(kind.count, kind.noun))
			}
		}
		if len(parts) > 1 {
			fmt.Fprintf(w, "Carried: %s\n", progress.Printable(strings.Join(parts, ", ")))
		}
	}
	fmt.Fprintf(w, "Digest: %s\n", result.Digest)
}

package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/opencontainers/go-digest"
	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/transfer"
)

func init() { register(newPullCommand) }

func newPullCommand(a *app) *cobra.Command {
	var opts engine.PullOptions
	var digests digestFile
	cmd := &cobra.Command{
		Use: "pull SOURCE...", GroupID: groupImages, Args: arguments,
		Short: "Store an image from a registry, by the cheapest route",
		Long: `Store an image from a registry, a layout, an archive or podman's storage.

From a registry, sheaf compares the missing layers, published deltas and
zstd:chunked ranges, and takes the fewest bytes, or with --prefer time the
fastest. The result always has the registry's digest.
An interrupted download goes on where it stopped.`,
		Example: `  sheaf pull quay.io/example/os:stable
  sheaf pull --verify-key cosign.pub --limit-rate 500k quay.io/example/os:stable
  sheaf pull --dry-run --json quay.io/example/os:stable
  sheaf pull oci-archive:os.tar -t os:stable`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			if len(args) > 1 && len(opts.Names) > 0 {
				return usagef("--tag names one image, and there are %d", len(args))
			}
			if err := digests.prepare(ctx, e, opts.OpenOptions, args...); err != nil {
				return err
			}
			results, err := eachImage(ctx, a, args, func(ref image.Ref) (engine.Pulled, error) { return e.Pull(ctx, ref, opts) })
			if err == nil && !opts.DryRun {
				err = digests.write(ctx, e, digestsOf(results, func(r engine.Pulled) digest.Digest { return r.Digest })...)
			}
			return cmp.Or(err, reportEach(a, len(args) > 1, results, printPulled))
		}),
	}
	flags := cmd.Flags()
	flags.BoolVar(&opts.DryRun, "dry-run", false, "only show the routes, their bytes and time, and the disk space needed")
	flags.BoolVar(&opts.RefreshSignatures, "refresh-signatures", false, "look for new signatures of an image that is held already")
	flags.BoolVar(&opts.Exact, "exact", false, "also fetch the layers' parses, so that push and save keep the digest after a delta")
	flags.BoolVar(&opts.LayersOnly, "layers-only", false, "download whole layers, even where a delta is smaller")
	flags.BoolVar(&opts.SkipSpaceCheck, "skip-space-check", false, "start even if the estimated space is not free")
	digests.flag(cmd)
	signerFlags(cmd, &opts.Signers)
	addFlags(cmd, &opts.AddOptions)
	openFlags(cmd, &opts.OpenOptions)
	linkFlags(cmd, &opts.Registry)
	preferFlag(cmd, a)
	return cmd
}

func printPulled(w io.Writer, r engine.Pulled) {
	if r.Route != transfer.RouteNone {
		fmt.Fprintf(w, "Route: %s\n", describeRoute(r.Route, r.Deltas))
		fmt.Fprintf(w, "Download: %s", progress.Bytes(r.Download))
		if r.Saved > 0 {
			fmt.Fprintf(w, ", saving %s (%d%%) of the missing layers' %s", progress.Bytes(r.Saved), 100*r.Saved/r.LayerBytes, progress.Bytes(r.LayerBytes))
		}
		fmt.Fprintln(w)
	}
	if r.ExactBytes > 0 {
		fmt.Fprintf(w, "Parses and compressed layers: %s\n", progress.Bytes(r.ExactBytes))
	}
	if r.Verified {
		fmt.Fprintln(w, "Signature: verified")
	}
	switch {
	case !r.Changed:
		fmt.Fprintf(w, "Up to date: %s\nDigest: %s\n", namesOrNone(r.Names), r.Digest)
	case r.DryRun:
		fmt.Fprintf(w, "Disk needed: about %s\n", progress.Bytes(r.Disk))
		printEstimates(w, r.Plan)
		fmt.Fprintf(w, "Would store %s: %d of %s new\nDigest: %s\n", namesOrNone(r.Names), r.NewLayers, progress.Count(r.Layers, "layer"), r.Digest)
	default:
		printAdded(w, r.Added)
	}
}

// printEstimates compares the routes, if there was a choice.
func printEstimates(w io.Writer, plan transfer.Plan) {
	if len(plan.Estimates) < 2 {
		return
	}
	rows := [][]string{{}, {"ROUTE", "DOWNLOAD", "TIME"}}
	for _, e := range plan.Estimates {
		time := fmt.Sprintf("%.1f s and the download", e.Work)
		if plan.LinkRate > 0 {
			time = fmt.Sprintf("%.1f s at %s/s", e.Total, progress.Bytes(plan.LinkRate))
		}
		rows = append(rows, []string{describeRoute(e.Route, e.Deltas), progress.Bytes(e.Download), time})
	}
	table(w, append(rows, nil))
}

func describeRoute(route transfer.Route, deltas []transfer.PlannedDelta) string {
	switch route {
	case transfer.RouteDelta:
		return fmt.Sprintf("delta (%s) from %s", deltas[0].Format, image.Short(deltas[0].Source))
	case transfer.RouteChain:
		return fmt.Sprintf("chain of %d deltas from %s", len(deltas), image.Short(deltas[0].Source))
	case transfer.RouteChunked:
		return "zstd:chunked ranges"
	}
	return string(route)
}

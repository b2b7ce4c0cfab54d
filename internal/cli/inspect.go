package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { register(newInspectCommand) }

func newInspectCommand(a *app) *cobra.Command {
	var raw, config bool
	var opts engine.OpenOptions
	var custom format[inspectRow]
	cmd := &cobra.Command{
		Use: "inspect IMAGE...", GroupID: groupImages, Args: arguments,
		Short: "Describe images",
		Example: `  sheaf inspect os:stable
  sheaf inspect --format '{{.Digest}} {{index .Labels "version"}}' os:1 os:2
  sheaf inspect --raw oci-archive:os.tar | sha256sum`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			if len(args) > 1 && (raw || config) {
				return usagef("--raw and --config print the bytes of one image")
			}
			images, err := eachImage(ctx, a, args, func(ref image.Ref) (engine.Details, error) { return e.Inspect(ctx, ref, opts) })
			switch {
			case err != nil && len(args) == 1:
				return err
			case config:
				return a.printRaw(images[0].RawConfig)
			case raw:
				return a.printRaw(images[0].RawManifest)
			case custom.template != nil:
				return cmp.Or(err, custom.print(a, inspectRows(images)))
			}
			gap := ""
			return cmp.Or(err, reportEach(a, len(args) > 1, images, func(w io.Writer, d engine.Details) {
				fmt.Fprint(w, gap)
				printDetails(w, d)
				gap = "\n"
			}))
		}),
	}
	cmd.Flags().BoolVar(&raw, "raw", false, "print the manifest, byte for byte")
	cmd.Flags().BoolVar(&config, "config", false, "print the config, byte for byte")
	custom.flag(a, cmd)
	cmd.MarkFlagsMutuallyExclusive("format", "raw")
	cmd.MarkFlagsMutuallyExclusive("format", "config")
	openFlags(cmd, &opts)
	return cmd
}

// An inspectRow has the fields that templates for podman and skopeo ask for, too.
type inspectRow struct {
	engine.Details
	Id               digest.Digest //nolint:revive // podman's spelling
	RepoTags         []string
	Labels           map[string]string
	Os, Architecture string
}

func inspectRows(images []engine.Details) (rows []inspectRow) {
	for _, d := range images {
		platform, _ := image.ParsePlatform(d.Platform)
		rows = append(rows, inspectRow{d, d.ID, d.Names, d.Config.Labels, platform.OS, platform.Architecture})
	}
	return rows
}

func printDetails(w io.Writer, d engine.Details) {
	rows := [][]string{
		{"Names:", namesOrNone(d.Names)}, {"Digest:", string(d.Digest)}, {"ID:", string(d.ID)},
		{"Platform:", d.Platform}, {"Created:", date(d.Created)}, {"Size:", progress.Bytes(d.Size)},
		{"Composefs:", d.ComposefsDigest}, {"Origin:", d.Origin}, {"Pinned by:", strings.Join(d.PinnedBy, ", ")},
		{"Command:", strings.Join(slices.Concat(d.Config.Entrypoint, d.Config.Cmd), " ")},
	}
	for _, key := range slices.Sorted(maps.Keys(d.Config.Labels)) {
		rows = append(rows, []string{"Label:", key + "=" + d.Config.Labels[key]})
	}
	for _, key := range slices.Sorted(maps.Keys(d.Annotations)) {
		rows = append(rows, []string{"Annotation:", key + "=" + d.Annotations[key]})
	}
	for _, attachment := range d.Attachments {
		rows = append(rows, []string{"Attachment:", string(attachment)})
	}
	table(w, slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" }))

	fmt.Fprintln(w)
	rows = [][]string{{"DIFF_ID", "BLOB", "SIZE"}}
	for _, l := range d.Layers {
		row := []string{image.Short(l.DiffID), image.Short(l.Digest), progress.Bytes(l.Size)}
		if l.ParseKept && !l.BlobKept {
			row = append(row, "as a parse")
		} else if d.InStore && !l.BlobKept {
			row = append(row, "in the pool only")
		}
		rows = append(rows, row)
	}
	table(w, rows)
}

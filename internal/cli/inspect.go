package cli

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() { register(newInspectCommand) }

func newInspectCommand(a *app) *cobra.Command {
	var raw, config bool
	var opts engine.OpenOptions
	cmd := &cobra.Command{
		Use: "inspect IMAGE", GroupID: groupImages, Args: arguments,
		Short: "Describe an image",
		Example: `  sheaf inspect os:stable
  sheaf inspect --raw oci-archive:os.tar | sha256sum`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			d, err := e.Inspect(ctx, image.ParseRef(args[0]), opts)
			switch {
			case err != nil:
			case config:
				err = a.printRaw(d.RawConfig)
			case raw:
				err = a.printRaw(d.RawManifest)
			default:
				err = report(a, d, func(w io.Writer) { printDetails(w, d) })
			}
			return err
		}),
	}
	cmd.Flags().BoolVar(&raw, "raw", false, "print the manifest, byte for byte")
	cmd.Flags().BoolVar(&config, "config", false, "print the config, byte for byte")
	openFlags(cmd, &opts)
	return cmd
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

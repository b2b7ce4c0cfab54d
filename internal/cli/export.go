package cli

import (
	"context"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
)

func init() { register(newExportCommand) }

func newExportCommand(a *app) *cobra.Command {
	var output string
	var opts engine.ExportOptions
	cmd := &cobra.Command{
		Use: "export IMAGE -o FILE", GroupID: groupImages, Args: arguments,
		Short: "Write an image's merged filesystem",
		Long: `Write an image's filesystem, with its layers merged: as one tar, as a composefs
image that refers to the pool, or as a whole EROFS filesystem. The same image
always gives the same bytes.`,
		Example: `  sheaf export os:stable -o - | tar -tv
  sheaf export os:stable --format erofs -o root.erofs`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			if err := a.claimStdout(output); err != nil {
				return err
			}
			result, err := e.Export(ctx, image.ParseRef(args[0]), output, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(io.Writer) {})
		}),
	}
	formats := engine.ExportFormats()
	cmd.Flags().Var(choice(&opts.Format, formats...), "format", "write this format: "+strings.Join(formats, ", "))
	outputFlag(cmd, &output, "write this `FILE`; - is standard output")
	labelsFlag(cmd, &opts.Labels)
	openFlags(cmd, &opts.OpenOptions)
	return cmd
}

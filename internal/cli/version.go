package cli

import (
	"cmp"
	"fmt"
	"io"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/store"
)

// release is set by the linker in packaged builds.
var release string

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && release == "" && info.Main.Version != "" {
		return info.Main.Version
	}
	return cmp.Or(release, "(devel)")
}

func init() { register(newVersionCommand) }

func newVersionCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "version", Args: arguments,
		Short:   "Print sheaf's version",
		Example: "  sheaf version --json",
		RunE: func(*cobra.Command, []string) error {
			result := struct {
				Version     string `json:"version"`
				Go          string `json:"go"`
				Platform    string `json:"platform"`
				StoreFormat int    `json:"store_format"`
			}{version(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH, store.FormatVersion}
			return report(a, result, func(w io.Writer) {
				fmt.Fprintf(w, "sheaf %s (%s, %s, store format %d)\n", result.Version, result.Go, result.Platform, result.StoreFormat)
			})
		},
	}
}

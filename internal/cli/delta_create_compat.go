package cli

import (
	"context"
	"errors"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/progress"
)

// tuningFlags are the flags with which oci-delta tunes its two ways to compare
// files. sheaf has one way, which needs none of them.
var tuningFlags = []struct{ name, why string }{
	{"zstd-diff-level", "sheaf writes no zstd patches"},
	{"zstd-diff-window", "sheaf writes no zstd patches"},
	{"max-zstd-diff-size", "sheaf writes no zstd patches"},
	{"max-bsdiff-size", "sheaf compares files of any size in bounded memory"},
}

// ociDeltaFlags adds what `oci-delta create` takes besides, so that its scripts run unchanged.
// The returned function says which of those that were given have no effect.
func ociDeltaFlags(cmd *cobra.Command, level *int, statistics *bool) (note func(ctx context.Context, dense bool)) {
	var method string
	flags := cmd.Flags()
	flags.Var(&flagValue{kind: "N", set: func(s string) (err error) {
		if *level, err = strconv.Atoi(s); err != nil || *level < 0 || *level > 22 {
			return errors.New("use a zstd level from 1 to 22, or 0 for the default")
		}
		return nil
	}}, "compression-level", "the zstd level of an oci-delta, from 1 to 22 (default the highest)")
	flags.BoolVarP(statistics, "verbose", "v", false, "the same as --statistics")
	flags.Var(choice(&method, "bsdiff", "zstd", "auto"), "binary-diff", "")
	_ = flags.MarkHidden("binary-diff")
	for _, f := range tuningFlags {
		flags.Int(f.name, 0, "")
		_ = flags.MarkHidden(f.name)
	}
	return func(ctx context.Context, dense bool) {
		if method != "bsdiff" {
			progress.Infof(ctx, "--binary-diff %s has no effect: sheaf writes only the bsdiff kind of patch, which every oci-delta applies", method)
		}
		if dense && *level != 0 {
			progress.Infof(ctx, "--compression-level has no effect on a dense delta")
		}
		for _, f := range tuningFlags {
			if flags.Changed(f.name) {
				progress.Infof(ctx, "--%s has no effect: %s", f.name, f.why)
			}
		}
	}
}

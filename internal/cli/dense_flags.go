package cli

import (
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense"
	"github.com/sheaf/sheaf/internal/delta/dense/ostreetar"
	"github.com/sheaf/sheaf/internal/memory"
	"github.com/sheaf/sheaf/internal/settings"
)

func init() {
	hint(dense.ErrClosedStreams, "a higher --max-apply-memory may give a smaller delta")
	hint(dense.ErrTooLarge, "raise --max-apply-memory")
	hintFor(func(*memory.ShortError) string {
		return "allow more with --max-memory, or use a delta made with a lower --max-apply-memory"
	})
	hintFor(func(*ostreetar.ObjectError) string {
		return "give the repository that the image was pulled into with --ostree-repo, or use a delta made with --dense-version 1"
	})
}

// denseFlags adds the flags of a command that can make dense deltas.
func denseFlags(cmd *cobra.Command, opts *delta.DenseOptions) {
	cmd.Flags().Var((*settings.Size)(&opts.MaxApplyMemory), "max-apply-memory", "make a dense delta that applies within this much memory, such as 64MB, without temporary files for it")
	cmd.Flags().Var(&flagValue{kind: "N", set: func(s string) error {
		n, err := strconv.Atoi(s)
		if err != nil || n < 1 || n > int(dense.LatestVersion) {
			return fmt.Errorf("use a version from 1 to %d", dense.LatestVersion)
		}
		opts.Version = codec.Version(n)
		return nil
	}}, "dense-version", "write this version of the dense format; 1 is for devices with sheaf's first release (default the latest)")
}

// preferFlag adds --prefer to a command that chooses among routes.
func preferFlag(cmd *cobra.Command, a *app) {
	cmd.Flags().Var(&flagValue{kind: "WORD", set: func(s string) error {
		return a.engine.Prefer.UnmarshalText([]byte(s))
	}}, "prefer", "take the route with the fewest bytes or the least time: bytes or time (default bytes)")
}

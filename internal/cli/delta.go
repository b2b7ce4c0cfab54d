package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/resolve"
)

func init() { register(newDeltaCommand) }

func newDeltaCommand(*app) *cobra.Command {
	return &cobra.Command{
		Use: "delta", GroupID: groupUpdates,
		Short: "Make and apply small updates between two images",
		Long: `Make and apply small updates between two images. By default a delta is in
oci-delta's format, and create, apply and import take that tool's arguments.`,
		Example: `  sheaf delta create os:1 os:2 update.delta
  sheaf delta import update.delta -t os:2`,
	}
}

// useDeltaFlags adds the flags of a command that applies a delta.
func useDeltaFlags(cmd *cobra.Command, opts *engine.UseDeltaOptions, containerStorage string) {
	for _, f := range []struct {
		kind         resolve.BaseKind
		value, usage string
	}{
		{resolve.FromImage, "IMAGE", "take the old files from this image"},
		{resolve.FromDirectory, "DIR", "take the old files from this unpacked tree"},
		{resolve.FromOSTreeRepo, "DIR", "find the old image in this ostree repository"},
		{resolve.FromContainerStorage, "DIR", containerStorage},
	} {
		cmd.Flags().Var(&flagValue{kind: f.value, set: func(location string) error {
			if other := opts.Base.Kind; other != "" && other != f.kind {
				return fmt.Errorf("it excludes --%s", other)
			}
			opts.Base = resolve.BaseOptions{Kind: f.kind, Location: location}
			return notEmpty(location)
		}}, string(f.kind), f.usage)
	}
	signerFlags(cmd, &opts.Signers)
	policyFlag(cmd, &opts.Policy)
	loginFlags(cmd, &opts.OpenOptions)
}

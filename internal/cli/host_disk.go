package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/host/drive"
	"github.com/sheaf/sheaf/internal/settings"
)

func init() {
	hint(drive.ErrNotBlank, "--wipe destroys what is there")
	hint(drive.ErrFixedSize, "--size is for a file")
	hint(host.ErrUnknownLabel, "run sheaf in a domain that may, as with `runcon -t install_t`, or after `setenforce 0`")
}

// diskFlags adds the flags of an install to a whole disk.
func diskFlags(cmd *cobra.Command, opts *drive.Options) {
	flags := cmd.Flags()
	flags.Var(&flagValue{kind: "DEVICE|FILE", set: func(s string) error {
		opts.Path = s
		return notEmpty(s)
	}}, "to-disk", "partition and format this whole disk, and install a boot loader on it")
	flags.Var(&flagValue{kind: "SIZE", set: func(s string) error {
		if err := (*settings.Size)(&opts.Size).Set(s); err != nil || opts.Size > 0 {
			return err
		}
		return errors.New("it must be more than 0")
	}}, "size", "make the file of --to-disk this large; a new one has "+settings.Size(drive.DefaultSize).String()+" otherwise")
	var kinds []string
	for _, kind := range drive.Filesystems() {
		kinds = append(kinds, string(kind))
	}
	flags.Var(choice((*string)(&opts.Filesystem), kinds...), "filesystem", "format the root of --to-disk as ext4, xfs or btrfs")
	flags.BoolVar(&opts.Wipe, "wipe", false, "let --to-disk destroy what the disk holds")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		for _, name := range []string{"size", "filesystem", "wipe"} {
			if cmd.Flags().Changed(name) && opts.Path == "" {
				return usagef("--%s is only for --to-disk", name)
			}
		}
		if cmd.Flags().Changed("boot") && opts.Path != "" {
			return usagef("--to-disk makes its own boot partition, and takes no --boot")
		}
		return nil
	}
}

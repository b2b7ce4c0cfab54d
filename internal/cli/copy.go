package cli

import (
	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
)

func init() { register(newCopyCommand) }

func newCopyCommand(a *app) *cobra.Command {
	return sending(a, "Copied to", (*engine.Engine).Copy, &cobra.Command{
		Use: "copy SRC DEST", Aliases: []string{"cp"}, GroupID: groupImages, Args: arguments,
		Short: "Copy an image, with its signatures and deltas, without a store",
		Long: `Copy an image between registries, OCI layouts and OCI archives, with the same
digest. Every platform goes, with its signatures, its deltas, the chain of
deltas behind those, and all else that is attached to it. The tag moves last.

A bare name is a registry's, unless a file has that name. Write a new archive as
./FILE or oci-archive:FILE, and a layout as oci:DIR[:NAME].`,
		Example: `  sheaf copy quay.io/example/os:42 quay.io/example/os:stable
  sheaf copy quay.io/example/os:stable oci-archive:/mnt/usb/os.tar
  sheaf copy /mnt/usb/os.tar registry.site.example/os:stable`,
	})
}

package cli

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/resolve"
)

func init() {
	register(newVerifyCommand)
	hint(resolve.ErrNothingToVerify, "name a signer with --verify-key or --certificate-identity")
}

func newVerifyCommand(a *app) *cobra.Command {
	var opts engine.OpenOptions
	cmd := &cobra.Command{
		Use: "verify IMAGE", GroupID: groupImages, Args: arguments,
		Short: "Check an image's signatures, and say who made them",
		Long: `Check the signatures of an image, or of the image that a delta makes, against
the policy and the signers that the flags name. It reads no layer and stores
nothing. It fails if neither the policy nor a flag asks for a signature.

A name that the store has means the stored image, with the signatures that were
kept and the policy for the place that it came from. Write docker://NAME to ask
the registry.`,
		Example: `  sheaf verify registry.access.redhat.com/ubi9/ubi:latest
  sheaf verify --verify-key cosign.pub /mnt/usb/update.delta
  sheaf verify docker://ghcr.io/example/os:stable --trusted-root trusted_root.json \
      --certificate-identity-regexp '^https://github\.com/example/os/' \
      --certificate-oidc-issuer https://token.actions.githubusercontent.com`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			result, err := e.Verify(ctx, image.ParseRef(args[0]), opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) { printVerified(w, result) })
		}),
	}
	signerFlags(cmd, &opts.Signers)
	openFlags(cmd, &opts)
	return cmd
}

func printVerified(w io.Writer, v engine.Verified) {
	where := ""
	if v.InStore {
		where = " in the store"
	}
	fmt.Fprintf(w, "Verified %s%s\nDigest: %s\n", v.Image, where, v.Digest)
	for _, proof := range v.Signatures {
		rows := [][]string{{"Signer:", proof.Signer}, {"Format:", string(proof.Format)}, {"Signed name:", proof.Name}}
		if proof.Subject != v.Digest {
			rows = append(rows, []string{"Signed index:", string(proof.Subject)})
		}
		rows = append(rows, []string{"Required by:", proof.DemandedBy})
		fmt.Fprintln(w)
		table(w, slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" }))
	}
}

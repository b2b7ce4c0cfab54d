package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/image/trust"
)

func init() {
	hint(trust.ErrHalfIdentity, "give --certificate-identity and --certificate-oidc-issuer, or their -regexp forms")
	hint(trust.ErrNoTrustedRoot, "give --trusted-root, or run `cosign initialize`")
	hint(trust.ErrNoSigner, "add --verify-key or --certificate-identity")
	hint(trust.ErrNoName, "sign with `cosign sign -a "+signature.NameAnnotation+"=NAME`, or with --new-bundle-format=false")
	hint(trust.ErrNoOpenPGP, "most registries need a lookaside in /etc/containers/registries.d for those")
	hint(image.ErrAttachmentLost, "`sheaf fsck --repair` fetches it again for an image in the store")
}

// signerFlags adds the flags that say who must have signed an image. None can
// be empty, since an unset shell variable must not switch the check off.
func signerFlags(cmd *cobra.Command, signers *trust.Signers) {
	flags := cmd.Flags()
	flags.Var(&flagValue{kind: "FILE", set: func(path string) error {
		signers.Keys = append(signers.Keys, path)
		return notEmpty(path)
	}}, "verify-key", "require a signature by a PEM or OpenPGP key in this file; if repeated, any will do")
	once := func(target *string, name, kind, usage string) {
		flags.Var(&flagValue{kind: kind, set: func(value string) error {
			if *target != "" {
				return errors.New("it can be given only once")
			}
			*target = value
			return notEmpty(value)
		}}, name, usage)
	}
	identity := &signers.Identity
	once(&identity.Subject, "certificate-identity", "ID", "require a keyless signature by this email address or workflow")
	once(&identity.SubjectPattern, "certificate-identity-regexp", "RE", "the same, by a regular expression")
	once(&identity.Issuer, "certificate-oidc-issuer", "URL", "the OIDC issuer that vouched for that identity")
	once(&identity.IssuerPattern, "certificate-oidc-issuer-regexp", "RE", "the same, by a regular expression")
	once(&signers.TrustedRoot, "trusted-root", "FILE", "sigstore's trusted_root.json (default: cosign's copy, for a keyless signature)")
	for claim, target := range map[string]*string{
		"name": &identity.WorkflowName, "ref": &identity.WorkflowRef, "repository": &identity.WorkflowRepository,
		"sha": &identity.WorkflowSHA, "trigger": &identity.WorkflowTrigger,
	} {
		name := "certificate-github-workflow-" + claim
		once(target, name, "TEXT", "require this "+claim+" of the GitHub workflow that signed")
		// They work everywhere, but would fill the help of every command that pulls.
		flags.Lookup(name).Hidden = cmd.Name() != "verify"
	}
}

func policyFlag(cmd *cobra.Command, target *string) {
	cmd.Flags().StringVar(target, "signature-policy", "", "judge images by this containers-policy.json `FILE`")
}

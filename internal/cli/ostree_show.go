package cli

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/query"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() {
	registerUnder("ostree", newOSTreeLogCommand)
	registerUnder("ostree", newOSTreeShowCommand)
}

const ostreeDate = time.DateTime + " -0700"

// variantStyle prints values as ostree does: unless told not to, it takes every
// number for big-endian, as its own are.
type variantStyle struct{ raw, noByteswap bool }

func (s variantStyle) text(v gvariant.Value) string {
	if !s.noByteswap {
		v = v.Byteswap()
	}
	return v.String()
}

func newOSTreeLogCommand(a *app) *cobra.Command {
	var style variantStyle
	cmd := &cobra.Command{
		Use: "log REV", Args: arguments,
		Short:   "Show a commit and its ancestors",
		Example: "  sheaf ostree --repo repo log os/stable",
		RunE: a.inRepo(func(_ context.Context, _ *engine.Engine, r *repo.Repo, args []string) error {
			log, err := query.Log(r, args[0])
			if err != nil {
				return err
			}
			return report(a, log, func(w io.Writer) {
				for _, rev := range log {
					style.printRevision(w, rev)
				}
				if !log[len(log)-1].Parent.IsZero() {
					fmt.Fprintln(w, "<< History beyond this commit not fetched >>")
				}
			})
		}),
	}
	cmd.Flags().BoolVar(&style.raw, "raw", false, "print each commit in GVariant text notation")
	return cmd
}

func newOSTreeShowCommand(a *app) *cobra.Command {
	var style variantStyle
	var trust query.Trust
	var key, detachedKey string
	cmd := &cobra.Command{
		Use: "show REV", Args: arguments,
		Short:   "Show a commit, and judge its signatures",
		Example: "  sheaf ostree --repo repo show --print-metadata-key version os/stable",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, args []string) error {
			rev, err := query.Show(ctx, r, args[0], trust)
			if err != nil {
				return err
			}
			if key == "" && detachedKey == "" {
				return report(a, rev, func(w io.Writer) { style.printRevision(w, rev) })
			}
			if detachedKey != "" {
				key, rev.Metadata = detachedKey, rev.Detached
			}
			value, ok := rev.Metadata.Lookup(key)
			if !ok {
				return fmt.Errorf("show %s: no metadata key %q", args[0], key)
			}
			return report(a, object.Metadata{{Key: key, Value: value}}, func(w io.Writer) { fmt.Fprintln(w, style.text(value)) })
		}),
	}
	cmd.Flags().StringVar(&key, "print-metadata-key", "", "print only the value of this `KEY`")
	cmd.Flags().StringVar(&detachedKey, "print-detached-metadata-key", "", "print only the value of this detached `KEY`")
	cmd.MarkFlagsMutuallyExclusive("print-metadata-key", "print-detached-metadata-key")
	cmd.Flags().BoolVar(&style.raw, "raw", false, "print the commit in GVariant text notation")
	cmd.Flags().BoolVarP(&style.noByteswap, "no-byteswap", "B", false, "do not take numbers for big-endian")
	cmd.Flags().StringVar(&trust.Remote, "gpg-verify-remote", "", "judge signatures by the keys of this `REMOTE`")
	cmd.Flags().StringVar(&trust.Homedir, "gpg-homedir", "", "judge signatures by the keys in this gpg home `DIR` too")
	return cmd
}

func (s variantStyle) printRevision(w io.Writer, rev query.Revision) {
	if fmt.Fprintln(w, "commit", rev.Commit); s.raw {
		fmt.Fprintln(w, s.text(rev.Raw))
		return
	}
	if !rev.Parent.IsZero() {
		fmt.Fprintln(w, "Parent: ", rev.Parent)
	}
	fmt.Fprintf(w, "ContentChecksum:  %s\nDate:  %s\n", rev.ContentChecksum, rev.Date.Format(ostreeDate))
	if version := rev.Metadata.Text(object.KeyVersion); version != "" {
		fmt.Fprintln(w, "Version:", progress.Printable(version))
	}
	if rev.Subject == "" {
		fmt.Fprintln(w, "(no subject)")
	}
	for _, text := range []string{rev.Subject, rev.Body} {
		if text != "" {
			fmt.Fprintln(w)
		}
		for line := range strings.Lines(text) {
			fmt.Fprintln(w, "   ", progress.Printable(strings.TrimSuffix(line, "\n")))
		}
	}
	fmt.Fprintln(w)
	for _, sig := range rev.Signatures {
		verdict := fmt.Sprintf("Good signature from %q", sig.Signer)
		if sig.Problem != "" {
			verdict = "Not verified: " + sig.Problem
		}
		fmt.Fprintf(w, "Signature made %s with key %s\n  %s\n", sig.Time.Format(ostreeDate), sig.KeyID, verdict)
	}
}

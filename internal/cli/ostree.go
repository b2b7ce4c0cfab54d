package cli

import (
	"context"
	"errors"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/gpg"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

func init() {
	register(newOSTreeCommand)
	registerUnder("ostree", newOSTreeInitCommand)
}

func newOSTreeCommand(*app) *cobra.Command {
	cmd := &cobra.Command{
		Use: "ostree", GroupID: groupStore,
		Short: "Read and write ostree repositories",
		Long:  "Read and write ostree repositories, with ostree's own commands and flags. It needs no store and no libostree.",
		Example: `  sheaf ostree --repo repo init --mode archive
  sheaf ostree --repo repo commit -b os/stable --tree image=os:stable`,
	}
	cmd.PersistentFlags().String("repo", "", "the repository's `DIR` (default $OSTREE_REPO, then the system's)")
	return cmd
}

// inRepo makes the RunE of a command below `sheaf ostree`.
func (a *app) inRepo(fn func(ctx context.Context, e *engine.Engine, r *repo.Repo, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		return a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			r, err := e.OSTreeRepo(cmd.Flag("repo").Value.String())
			if err != nil {
				return err
			}
			return fn(ctx, e, r, args)
		})(cmd, args)
	}
}

func newOSTreeInitCommand(a *app) *cobra.Command {
	mode := repo.Bare
	cmd := &cobra.Command{
		Use: "init", Args: arguments,
		Short:   "Make a repository",
		Example: "  sheaf ostree --repo repo init --mode bare-user",
	}
	cmd.RunE = a.run(func(_ context.Context, _ *engine.Engine, _ []string) error {
		dir, err := repo.Find(cmd.Flag("repo").Value.String())
		if err != nil {
			return err
		}
		r, err := repo.Init(dir, mode)
		if err != nil {
			return err
		}
		return report(a, map[string]string{"repo": r.Dir(), "mode": string(r.Mode())}, func(io.Writer) {})
	})
	cmd.Flags().Var(&flagValue{kind: "MODE", text: string(mode), set: func(s string) (err error) {
		mode, err = repo.ParseMode(s)
		return err
	}}, "mode", "bare, bare-user (needs no root) or archive (for serving)")
	return cmd
}

func signFlags(cmd *cobra.Command, signers *gpg.Signers) {
	cmd.Flags().StringArrayVar(&signers.KeyIDs, "gpg-sign", nil, "have gpg sign with this `KEY-ID`; may be repeated")
	cmd.Flags().StringVar(&signers.Homedir, "gpg-homedir", "", "gpg's home `DIR`")
	cmd.Flags().StringArrayVar(&signers.KeyFiles, "gpg-sign-file", nil, "sign with the exported secret key in `FILE`, without gpg")
}

// metadataFlag is a repeatable KEY=VALUE, whose value parse reads.
func metadataFlag(target *object.Metadata, parse func(string) (gvariant.Value, error)) *flagValue {
	return &flagValue{kind: "KEY=VALUE", set: func(s string) error {
		key, text, found := strings.Cut(s, "=")
		if !found || !gvariant.ValidString(s) {
			return errors.New("write KEY=VALUE, in UTF-8")
		}
		value, err := parse(text)
		*target = append(*target, object.Item{Key: key, Value: value})
		return err
	}}
}

func plainString(s string) (gvariant.Value, error) { return gvariant.String(s), nil }

package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/ostree/pull"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

func init() {
	registerUnder("ostree", newOSTreeRemoteCommand)
	registerUnder("ostree", newOSTreePullCommand)
}

func newOSTreeRemoteCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "remote",
		Short:   "Manage the repositories to pull from",
		Example: "  sheaf ostree --repo repo remote add --gpg-import release.asc origin https://example.org/repo",
	}
	var keyFiles []string
	importKeys := &cobra.Command{
		Use: "gpg-import NAME -k FILE", Args: arguments,
		Short:   "Trust more keys for a remote",
		Example: "  sheaf ostree --repo repo remote gpg-import origin -k release.asc",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, args []string) error {
			return r.ImportKeys(ctx, args[0], keyFiles)
		}),
	}
	importKeys.Flags().StringArrayVarP(&keyFiles, "keyring", "k", nil, "the `FILE` with the public keys; may be repeated")
	_ = importKeys.MarkFlagRequired("keyring")
	cmd.AddCommand(newOSTreeRemoteAddCommand(a), newOSTreeRemoteListCommand(a), importKeys, &cobra.Command{
		Use: "delete NAME", Args: arguments,
		Short:   "Remove a remote and its keys",
		Example: "  sheaf ostree --repo repo remote delete origin",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, args []string) error {
			return r.DeleteRemote(ctx, args[0])
		}),
	})
	return cmd
}

func newOSTreeRemoteAddCommand(a *app) *cobra.Command {
	add := repo.NewRemote{Options: map[string]string{}}
	var unverified bool
	cmd := &cobra.Command{
		Use: "add NAME URL [BRANCH...]", Args: arguments,
		Short:   "Add a remote",
		Long:    "URL is that of an archive repository on a static server, or a path. A pull with no branch fetches those given here.",
		Example: "  sheaf ostree --repo repo remote add --gpg-import release.asc origin https://example.org/repo os/stable",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, args []string) error {
			if add.Name, add.URL, add.Branches = args[0], args[1], args[2:]; unverified {
				add.Options["gpg-verify"] = "false"
			}
			return r.AddRemote(ctx, add)
		}),
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&add.KeyFiles, "gpg-import", nil, "trust the public keys in `FILE`")
	flags.BoolVar(&unverified, "no-gpg-verify", false, "accept commits that have no valid signature")
	flags.Var(&flagValue{kind: "KEY=VALUE", set: func(s string) error {
		key, value, found := strings.Cut(s, "=")
		if add.Options[key] = value; !found {
			return errors.New("write KEY=VALUE")
		}
		return nil
	}}, "set", "set an option, such as gpg-verify-summary=true; may be repeated")
	flags.BoolVar(&add.Keep, "if-not-exists", false, "do nothing if the remote exists")
	flags.BoolVar(&add.Replace, "force", false, "replace the remote if it exists")
	cmd.MarkFlagsMutuallyExclusive("if-not-exists", "force")
	return cmd
}

func newOSTreeRemoteListCommand(a *app) *cobra.Command {
	var urls bool
	cmd := &cobra.Command{
		Use: "list", Args: arguments,
		Short:   "List the remotes",
		Example: "  sheaf ostree --repo repo remote list -u",
		RunE: a.inRepo(func(_ context.Context, _ *engine.Engine, r *repo.Repo, _ []string) error {
			remotes, err := r.Remotes()
			if err != nil {
				return err
			}
			var rows [][]string
			for _, remote := range remotes {
				row := []string{remote.Name}
				if urls {
					row = append(row, remote.URL)
				}
				rows = append(rows, row)
			}
			return report(a, remotes, func(w io.Writer) { table(w, rows) })
		}),
	}
	cmd.Flags().BoolVarP(&urls, "show-urls", "u", false, "show URLs too")
	return cmd
}

func newOSTreePullCommand(a *app) *cobra.Command {
	var opts pull.Options
	cmd := &cobra.Command{
		Use: "pull REMOTE [BRANCH...]", Args: arguments,
		Short: "Fetch commits from a remote",
		Long: `Fetch branches, by static delta where the remote's summary lists one. Every object
is verified, and each commit's GPG signature unless the remote says otherwise.
REMOTE:BRANCH and BRANCH@CHECKSUM are accepted too.`,
		Example: "  sheaf ostree --repo repo pull origin os/stable",
		RunE: a.inRepo(func(ctx context.Context, _ *engine.Engine, r *repo.Repo, args []string) error {
			opts.Remote, opts.Refs = args[0], args[1:]
			if remote, branch, found := strings.Cut(args[0], ":"); found {
				opts.Remote, opts.Refs = remote, append([]string{branch}, opts.Refs...)
			}
			result, err := pull.Run(ctx, r, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) {
				for _, b := range result.Refs {
					fmt.Fprintln(w, b.Ref, b.Commit)
				}
				fmt.Fprintf(w, "Fetched %s and %s: %s\n", progress.Count(len(result.Deltas), "static delta"),
					progress.Count(int(result.Objects), "object"), progress.Bytes(result.Bytes))
			})
		}),
	}
	flags := cmd.Flags()
	flags.IntVar(&opts.Depth, "depth", 0, "fetch `N` parents too; -1 is all")
	flags.BoolVar(&opts.Mirror, "mirror", false, "write local refs, and without BRANCH fetch all")
	flags.StringVar(&opts.URL, "url", "", "fetch from this `URL` in place of the remote's")
	flags.BoolVar(&opts.DisableDeltas, "disable-static-deltas", false, "fetch only objects")
	flags.BoolVar(&opts.RequireDeltas, "require-static-deltas", false, "fail if no static delta can be used")
	cmd.MarkFlagsMutuallyExclusive("disable-static-deltas", "require-static-deltas")
	flags.BoolVarP(&opts.TimestampCheck, "timestamp-check", "T", false, "refuse a commit that is older than the ref's")
	flags.IntVar(&opts.Retries, "network-retries", 5, "try a failed transfer `N` more times")
	return cmd
}

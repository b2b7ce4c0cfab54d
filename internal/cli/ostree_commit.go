package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

func init() { registerUnder("ostree", newOSTreeCommitCommand) }

func newOSTreeCommitCommand(a *app) *cobra.Command {
	var opts commit.Request
	var open engine.OpenOptions
	var variants object.Metadata
	cmd := &cobra.Command{
		Use: "commit [PATH]", Args: arguments,
		Short: "Commit a directory, a tar, an earlier commit or an image",
		Long: `Commit a tree, and print the commit's checksum. It is the one that ostree gives
for the same tree and flags. Several --tree flags are overlaid in order.`,
		Example: `  sheaf ostree --repo repo commit -b os/stable -s 'First build' rootfs
  sheaf ostree --repo repo commit -b os/stable --tree ref=os/stable --tree tar=patch.tar`,
		RunE: a.inRepo(func(ctx context.Context, e *engine.Engine, r *repo.Repo, args []string) error {
			if len(opts.Trees) == 0 {
				opts.Trees = []string{"dir=" + append(args, ".")[0]}
			} else if len(args) > 0 {
				return usagef("give PATH or --tree, not both")
			}
			opts.Metadata = append(opts.Metadata, variants...) // ostree's order
			result, err := e.OSTreeCommit(ctx, r, opts, open)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) { fmt.Fprintln(w, result.Commit) })
		}),
	}
	flags := cmd.Flags()
	flags.StringVarP(&opts.Branch, "branch", "b", "", "move this `BRANCH` to the commit")
	flags.Bool("orphan", false, "move no branch")
	cmd.MarkFlagsOneRequired("branch", "orphan")
	cmd.MarkFlagsMutuallyExclusive("branch", "orphan")
	flags.StringVar(&opts.Parent, "parent", "", "the parent `REV`, or none (default what the branch names)")
	flags.StringVarP(&opts.Subject, "subject", "s", "", "the one-line `SUBJECT`")
	flags.StringVarP(&opts.Body, "body", "m", "", "the description, as `TEXT`")
	flags.VarP(fileFlag(func(text string) { opts.Body = text }), "body-file", "F", "read the description from a file")
	flags.Var(&flagValue{kind: "TIME", set: func(s string) (err error) {
		opts.Time, err = parseTimestamp(s)
		return err
	}}, "timestamp", "the commit's time (default $SOURCE_DATE_EPOCH, then now)")
	flags.Var(metadataFlag(&opts.Metadata, plainString), "add-metadata-string", "add a string to the metadata")
	flags.Var(metadataFlag(&variants, gvariant.ParseText), "add-metadata", "add a value in GVariant text notation")
	flags.Var(metadataFlag(&opts.Detached, plainString), "add-detached-metadata-string", "add a string that is no part of the checksum")
	flags.StringArrayVar(&opts.KeepMetadata, "keep-metadata", nil, "copy this `KEY` from the parent")
	flags.StringArrayVar(&opts.BindRefs, "bind-ref", nil, "let clients accept the commit as this `BRANCH` too")
	flags.BoolVar(&opts.NoBindings, "no-bindings", false, "let clients accept the commit as any branch")
	flags.BoolVar(&opts.Bootable, "bootable", false, "record the version of the tree's kernel")
	flags.BoolVar(&opts.SkipIfUnchanged, "skip-if-unchanged", false, "make no commit if the parent has the same tree")
	treeFlags(cmd, &opts)
	openFlags(cmd, &open)
	signFlags(cmd, &opts.Signers)
	return cmd
}

func treeFlags(cmd *cobra.Command, opts *commit.Request) {
	flags := cmd.Flags()
	flags.Var(&flagValue{kind: "KIND=WHAT", set: func(s string) error {
		if kind, what, _ := strings.Cut(s, "="); what == "" || !slices.Contains(commit.TreeKinds, kind) {
			return errors.New("write dir=PATH, tar=FILE, ref=REV or image=IMAGE")
		}
		opts.Trees = append(opts.Trees, s)
		return nil
	}}, "tree", "overlay dir=PATH, tar=FILE (- is standard input), ref=REV or image=IMAGE")
	flags.BoolVar(&opts.TarMakeParents, "tar-autocreate-parents", false, "make the directories that a tar leaves out")
	for name, target := range map[string]**uint32{"uid": &opts.Modifier.UID, "gid": &opts.Modifier.GID} {
		flags.Var(&flagValue{kind: "ID", set: func(s string) error {
			id, err := strconv.ParseUint(s, 10, 32)
			*target = new(uint32(id))
			return err
		}}, "owner-"+name, "give every file this "+name)
	}
	flags.BoolVar(&opts.Modifier.NoXattrs, "no-xattrs", false, "leave out extended attributes")
	flags.Var(fileFlag(func(text string) {
		opts.Modifier.Skip = strings.FieldsFunc(strings.TrimPrefix(text, "\ufeff"), func(r rune) bool { return r == '\n' || r == '\r' })
	}), "skip-list", "leave out the paths in a file, one to a line, each starting with /")
}

// fileFlag names a text file, whose content goes to use.
func fileFlag(use func(text string)) *flagValue {
	return &flagValue{kind: "FILE", set: func(path string) error {
		data, err := os.ReadFile(path)
		use(string(data))
		return err
	}}
}

// parseTimestamp reads a time, which is local unless it says otherwise.
func parseTimestamp(s string) (time.Time, error) {
	if digits, ok := strings.CutPrefix(s, "@"); ok {
		return commit.ParseEpoch(digits)
	}
	for _, layout := range []string{
		time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05", time.DateTime + " Z0700", time.DateTime + "Z07:00",
		time.DateTime + " Z07:00", time.DateTime, "2006-01-02 15:04", time.DateOnly, time.RFC1123Z, "January 2 2006", "Jan 2 2006",
	} {
		zone := time.Local
		text, utc := strings.CutSuffix(s, " UTC")
		if utc {
			zone = time.UTC
		}
		if t, err := time.ParseInLocation(layout, text, zone); err == nil && t.Unix() >= 0 {
			return t, nil
		}
	}
	return time.Time{}, errors.New("write it as 2024-05-01T12:00:00Z, '2024-05-01 12:00:00 +0000' or @SECONDS")
}

package cli

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/store"
)

func init() { register(newLsCommand) }

// An lsRow is an image under one of its names.
type lsRow struct {
	Name, Repository, Tag string
	store.Summary
}

func newLsCommand(a *app) *cobra.Command {
	var custom format[lsRow]
	cmd := &cobra.Command{
		Use: "ls [NAME...]", Aliases: []string{"images"}, GroupID: groupImages, Args: arguments,
		Short: "List the images in the store",
		Long: `List the images in the store, or those that match a NAME: a name with or without
its tag, a pattern with * or ?, or the start of a digest. With -q, print only digests.
An image without a name shows as <none>; prune removes it unless it is pinned.`,
		Example: `  sheaf ls --json
  sheaf ls -q quay.io/example/os
  sheaf ls --format '{{.Name}} {{.Digest}}'`,
		RunE: a.onStore(func(ctx context.Context, s *store.Store, args []string) error {
			images, err := s.List(ctx, args...)
			if err != nil {
				return err
			}
			if custom.template != nil {
				return custom.print(a, lsRows(images))
			}
			return report(a, images, func(w io.Writer) {
				if !a.quiet {
					printImages(w, lsRows(images))
					return
				}
				for _, img := range images {
					fmt.Fprintln(w, image.Short(img.Digest))
				}
			})
		}),
	}
	custom.flag(a, cmd)
	return cmd
}

func lsRows(images []store.Summary) (rows []lsRow) {
	for _, s := range images {
		names := slices.Concat(s.Names, s.BoundNames)
		if len(names) == 0 {
			rows = append(rows, lsRow{none, none, none, s})
		}
		for _, name := range names {
			repository, tag := image.SplitTag(name)
			rows = append(rows, lsRow{name, repository, tag, s})
		}
	}
	return rows
}

func printImages(w io.Writer, images []lsRow) {
	rows := [][]string{{"NAME", "DIGEST", "PLATFORM", "CREATED", "SIZE"}}
	for _, s := range images {
		if slices.Contains(s.BoundNames, s.Name) {
			s.Name += boundMark
		}
		rows = append(rows, []string{s.Name, image.Short(s.Digest), s.Platform, date(s.Created), progress.Bytes(s.Size)})
	}
	table(w, rows)
}

const (
	none      = "<none>"
	boundMark = " (bound)"
)

// label names an image of the store in one cell.
func label(s engine.Summary) string {
	if len(s.Names) == 0 && len(s.BoundNames) > 0 {
		return namesOrNone(s.BoundNames) + boundMark
	}
	return namesOrNone(s.Names)
}

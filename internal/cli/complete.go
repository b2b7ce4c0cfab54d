package cli

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
)

// A nameSource lists what the store has of one kind, for the shell to complete.
type nameSource func(context.Context, *engine.Engine) ([]string, error)

func imageNames(ctx context.Context, e *engine.Engine) (names []string, err error) {
	images, err := e.List(ctx)
	for _, img := range images {
		names = append(names, img.Names...)
	}
	return names, err
}

func vmNames(ctx context.Context, e *engine.Engine) (names []string, err error) {
	vms, err := e.VMs(ctx)
	for _, vm := range vms {
		names = append(names, vm.Name)
	}
	return names, err
}

func snapshotNames(ctx context.Context, e *engine.Engine) (names []string, err error) {
	snapshots, err := e.Snapshots(ctx)
	for _, snapshot := range snapshots {
		names = append(names, snapshot.Name)
	}
	return names, err
}

// addCompletions has the shell complete the names in the store. Where none
// matches, it falls back on files.
func (a *app) addCompletions(root *cobra.Command) {
	const all = -1
	for _, c := range []struct {
		source   nameSource
		leading  int // how many of the first arguments are such names
		commands []string
	}{
		{imageNames, 1, []string{"export", "history", "mount", "push", "tag", "delta publish", "host switch"}},
		{imageNames, 2, []string{"diff", "delta create", "delta estimate"}},
		{imageNames, all, []string{"compact", "inspect", "ls", "rm", "save"}},
		{vmNames, 1, []string{"vm config", "vm console", "vm logs", "vm reset", "vm start", "vm snapshot create"}},
		{vmNames, all, []string{"vm delete", "vm stop"}},
		{snapshotNames, all, []string{"vm snapshot delete"}},
	} {
		for _, path := range c.commands {
			find(root, path).ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
				if c.leading != all && len(args) >= c.leading {
					return nil, cobra.ShellCompDirectiveDefault
				}
				return a.completer(c.source)(cmd, args, typed)
			}
		}
	}
	// Registering fails only for a flag that does not exist.
	_ = find(root, "vm create").RegisterFlagCompletionFunc("image", a.completer(imageNames))
	_ = find(root, "vm create").RegisterFlagCompletionFunc("from-snapshot", a.completer(snapshotNames))
	_ = find(root, "delta publish").RegisterFlagCompletionFunc("from", a.completer(imageNames))
}

func (a *app) completer(source nameSource) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
		e, err := engine.New(a.engine)
		if err != nil {
			return nil, cobra.ShellCompDirectiveDefault
		}
		defer e.Close()
		// A prune holds the store's lock, and the shell must not wait for it.
		ctx, cancel := context.WithTimeout(cmd.Context(), time.Second)
		defer cancel()
		names, _ := source(ctx, e) // the command itself will say what is wrong
		return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, typed) }), cobra.ShellCompDirectiveDefault
	}
}

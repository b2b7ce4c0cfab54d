package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"
)

func init() { register(newVMCommand) }

func newVMCommand(*app) *cobra.Command {
	return &cobra.Command{
		Use: "vm", GroupID: groupRun,
		Short: "Run images as virtual machines",
		Example: `  sheaf vm create web --image os:stable
  sheaf vm start --attach web`,
	}
}

// eachName acts on every name, even after one has failed, and reports those for
// which it worked.
func eachName(ctx context.Context, a *app, names []string, done string, action func(name string) error) error {
	var result struct {
		Names []string `json:"names"`
	}
	var failures []error
	for _, name := range names {
		if err := action(name); err == nil {
			result.Names = append(result.Names, name)
		} else if failures = append(failures, err); ctx.Err() != nil {
			break
		}
	}
	if len(result.Names) > 0 {
		failures = append(failures, report(a, result, func(w io.Writer) {
			for _, name := range result.Names {
				fmt.Fprintln(w, done, name)
			}
		}))
	}
	return errors.Join(failures...)
}

package cli_test

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/cli"
)

func TestEveryHelpHasAnExample(t *testing.T) {
	var check func(*cobra.Command)
	check = func(cmd *cobra.Command) {
		if cmd.Short == "" || !strings.Contains(cmd.Example, "sheaf ") {
			t.Errorf("%s lacks a summary or an example", cmd.CommandPath())
		}
		cmd.LocalFlags() // panics if a flag clashes with one above it
		for _, sub := range cmd.Commands() {
			check(sub)
		}
	}
	check(cli.NewRoot())
}

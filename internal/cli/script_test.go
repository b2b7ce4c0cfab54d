package cli_test

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sheaf/sheaf/internal/cli"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"sheaf": func() { os.Exit(cli.Main(os.Args[1:])) }})
}

// scriptCommands are what scripts can do besides running programs. Test files
// add theirs in init.
var scriptCommands = map[string]func(ts *testscript.TestScript, neg bool, args []string){}

// TestScripts runs testdata/script. Each script has its own store at
// $WORK/store, and settings in $WORK/etc. Conditions: [root], and
// [need:PROGRAM] for a Debian peer. SHEAF_TEST_UPDATE=1 rewrites golden files.
func TestScripts(t *testing.T) { runScripts(t, "testdata/script") }

// TestLongScripts runs those that take longest.
func TestLongScripts(t *testing.T) { runScripts(t, "testdata/script/long") }

func runScripts(t *testing.T, dir string) {
	testscript.Run(t, testscript.Params{
		Dir: dir, Cmds: maps.Clone(scriptCommands), UpdateScripts: os.Getenv("SHEAF_TEST_UPDATE") != "",
		Setup: func(env *testscript.Env) error {
			machine, err := registrytest.NewMachine(t.TempDir())
			if err != nil {
				return err
			}
			env.Vars = append(env.Vars, machine.Env()...)
			env.Setenv("SHEAF_STORE", filepath.Join(env.WorkDir, "store"))
			env.Setenv("SHEAF_CONFIG_DIRS", filepath.Join(env.WorkDir, "etc"))
			return nil
		},
		Condition: func(name string) (bool, error) {
			if name == "root" {
				return os.Geteuid() == 0, nil
			}
			program, ok := strings.CutPrefix(name, "need:")
			if !ok {
				return false, fmt.Errorf("unknown condition %q", name)
			}
			_, err := exec.LookPath(program)
			if err != nil && testkit.Strict() {
				return false, err
			}
			return err == nil, nil
		},
	})
}

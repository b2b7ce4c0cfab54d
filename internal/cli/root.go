package cli

import (
	"context"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/progress/bars"
	"github.com/sheaf/sheaf/store"
)

// app is the state that all commands share.
type app struct {
	engine   engine.Options
	json     bool
	quiet    bool
	debug    bool
	logLevel string
	progress string

	stdout   io.Writer
	reporter progress.Reporter // set once a command runs
}

// The groups of `sheaf --help`.
const (
	groupImages  = "images"
	groupUpdates = "updates"
	groupStore   = "store"
	groupRun     = "run"
)

// commands holds the constructors of the commands. Each file adds its own.
var commands []command

type command struct {
	parent string // the path below sheaf, such as "" or "delta"
	build  func(*app) *cobra.Command
}

// register adds a command below sheaf.
func register(build func(*app) *cobra.Command) { registerUnder("", build) }

// registerUnder adds a command below one that another file registers.
func registerUnder(parent string, build func(*app) *cobra.Command) {
	commands = append(commands, command{parent, build})
}

// NewRoot returns the command tree, for generating man pages and completions.
func NewRoot() *cobra.Command { return (&app{stdout: os.Stdout}).newRoot() }

func (a *app) newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "sheaf",
		Short: "Store bootable OCI images once, and update them with small deltas",
		Example: `  sheaf pull quay.io/example/os:stable
  sheaf delta create old.oci-archive new.oci-archive update.delta
  sheaf delta import update.delta`,
		Version: version(), SilenceErrors: true, SilenceUsage: true, DisableAutoGenTag: true,
	}
	root.AddGroup(
		&cobra.Group{ID: groupImages, Title: "Images:"}, &cobra.Group{ID: groupUpdates, Title: "Updates:"},
		&cobra.Group{ID: groupStore, Title: "The store and its views:"}, &cobra.Group{ID: groupRun, Title: "Building and booting:"},
	)
	flags := root.PersistentFlags()
	flags.StringVar(&a.engine.StoreDir, "store", "", "the store's `DIR` (default $SHEAF_STORE, /var/lib/sheaf or ~/.local/share/sheaf)")
	flags.StringVar(&a.engine.BootDir, "boot", "", "the `DIR` with the boot entries, if not boot/ in the store")
	flags.Uint16VarP(&a.engine.Jobs, "jobs", "j", 0, "use at most `N` workers (default one for each core)")
	flags.Var(&a.engine.MaxMemory, "max-memory", "apply deltas within this much memory, such as 96MB (default what is free)")
	flags.BoolVar(&a.json, "json", false, "print the result as JSON")
	flags.BoolVarP(&a.quiet, "quiet", "q", false, "show no progress and no messages, only errors")
	flags.BoolVar(&a.debug, "debug", false, "the same as --log-level debug")
	flags.Var(choice(&a.logLevel, "info", "debug", "warn", "error"), "log-level", "show messages from this level: debug, info, warn or error")
	flags.Var(choice(&a.progress, "auto", "bars", "plain", "json"), "progress", "show progress as: auto, bars, plain or json")

	byDepth := slices.SortedStableFunc(slices.Values(commands), func(x, y command) int { return len(x.parent) - len(y.parent) })
	for _, c := range byDepth {
		find(root, c.parent).AddCommand(c.build(a))
	}
	requireSubcommands(root)
	a.addCompletions(root)
	return root
}

// find returns the command at a path such as "vm create".
func find(root *cobra.Command, path string) *cobra.Command {
	cmd, _, _ := root.Find(strings.Fields(path))
	return cmd
}

// requireSubcommands makes a missing or unknown subcommand wrong usage, where
// cobra would print the help and succeed.
func requireSubcommands(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		requireSubcommands(sub)
	}
	if cmd.Runnable() {
		return
	}
	cmd.Args, cmd.SuggestionsMinimumDistance = cobra.ArbitraryArgs, 2
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			cmd.SetOut(os.Stderr)
			_ = cmd.Help()
			return usagef("name a command")
		}
		if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
			return usagef("unknown command %q: did you mean %s?", args[0], strings.Join(similar, " or "))
		}
		return usagef("unknown command %q", args[0])
	}
}

// run makes a command's RunE of a function that needs the engine.
func (a *app) run(fn func(ctx context.Context, e *engine.Engine, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		a.reporter = a.newReporter()
		defer a.reporter.Close()
		a.engine.LimitHeap = heapLimiter()
		e, err := engine.New(a.engine)
		if err != nil {
			return err
		}
		defer e.Close()
		if err := unlockSysroot(e.StoreDir, e.Settings.Boot); err != nil {
			return err
		}
		ctx := progress.WithAdvice(progress.With(cmd.Context(), a.reporter), adviceFor)
		if err := prepareProcess(ctx); err != nil {
			return err
		}
		return fn(ctx, e, args)
	}
}

// onStore is run for a command that needs no more than the public store.
func (a *app) onStore(fn func(ctx context.Context, s *store.Store, args []string) error) func(*cobra.Command, []string) error {
	return a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
		s, err := store.Open(e.StoreDir, store.Options{Jobs: a.engine.Jobs, BootDir: a.engine.BootDir})
		if err != nil {
			return err
		}
		return fn(ctx, s, args)
	})
}

func (a *app) newReporter() progress.Reporter {
	level := progress.Debug
	for level.String() != a.logLevel {
		level++
	}
	if a.quiet {
		level = progress.Error
	} else if a.debug {
		level = progress.Debug
	}
	switch onTerminal := isTerminal(os.Stderr) && os.Getenv("TERM") != "dumb"; {
	case a.progress == "json":
		return progress.NewJSON(os.Stderr, level)
	case a.progress == "bars", a.progress == "auto" && onTerminal:
		return bars.New(os.Stderr, level)
	}
	return progress.NewPlain(os.Stderr, level)
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

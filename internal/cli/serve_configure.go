package cli

import (
	"context"
	"fmt"
	"io"
	"net/url"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/mirror"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
)

func init() {
	registerUnder("serve", newServeConfigureCommand)
	registerUnder("serve", newServeUnconfigureCommand)
}

func newServeConfigureCommand(a *app) *cobra.Command {
	var opts engine.MirrorOptions
	var config mirror.ClientConfig
	cmd := &cobra.Command{
		Use: "configure --upstream REGISTRY", Args: arguments,
		Short: "Make this machine's bootc, podman or containerd ask a mirror first",
		Long: `Write the files that make bootc, rpm-ostree, podman and skopeo, or containerd, ask
a mirror first. They still turn to the registry if the mirror does not answer.

Without --mirror, the mirror is this machine's own, and sheaf-serve.service is
given the flags that it needs. Enable sheaf-serve.socket to have it started.`,
		Example: `  sheaf serve configure --upstream quay.io/example --ostree-repo /sysroot/ostree/repo
  sheaf serve configure --upstream quay.io --mirror https://gateway.example --containerd`,
	}
	cmd.RunE = a.run(func(ctx context.Context, _ *engine.Engine, _ []string) error {
		if opts.Host.Kind != "" && !filepath.IsAbs(opts.Host.Location) {
			return usagef("--%s needs an absolute path, since sheaf-serve.service does not run in this directory", opts.Host.Kind)
		}
		// In an image that is being built, the user may be made only at boot.
		if _, err := opts.Access.UIDs(); err != nil {
			progress.Warnf(ctx, "%v on this machine, and sheaf-serve.service starts only where there is one", err)
		}
		config.Upstreams = opts.Upstreams
		if config.Mirror == nil {
			config.Mirror, config.UnitArguments = &url.URL{Scheme: "http", Host: mirror.DefaultAddress}, unitArguments(opts)
		}
		result, err := mirror.Configure(config)
		if err != nil {
			return fmt.Errorf("configure the mirror: %w", err)
		}
		return report(a, result, func(w io.Writer) { printConfigured(w, result) })
	})
	mirrorFlags(cmd, &opts)
	flags := cmd.Flags()
	flags.Var(&flagValue{kind: "URL", set: func(s string) (err error) {
		config.Mirror, err = mirror.ParseURL(s)
		return err
	}}, "mirror", "use the mirror at this address (default this machine's own)")
	flags.BoolVar(&config.Containerd, "containerd", false, "write containerd's hosts.toml in place of podman's files")
	rootFlag(cmd, &config.Root)
	for _, own := range []string{string(resolve.FromOSTreeRepo), string(resolve.FromContainerStorage), "allow-user"} {
		cmd.MarkFlagsMutuallyExclusive("mirror", own)
	}
	return cmd
}

// unitArguments spells mirrorFlags out again.
func unitArguments(opts engine.MirrorOptions) (args []string) {
	for _, upstream := range opts.Upstreams {
		args = append(args, "--upstream="+upstream.String())
	}
	if opts.Host.Kind != "" {
		args = append(args, fmt.Sprintf("--%s=%s", opts.Host.Kind, opts.Host.Location))
	}
	for _, name := range opts.Access.Users {
		args = append(args, "--allow-user="+name)
	}
	return args
}

func newServeUnconfigureCommand(a *app) *cobra.Command {
	var root string
	cmd := &cobra.Command{
		Use: "unconfigure", Args: arguments,
		Short:   "Remove the files that configure wrote",
		Example: "  sheaf serve unconfigure",
		RunE: a.run(func(context.Context, *engine.Engine, []string) error {
			result, err := mirror.Unconfigure(root)
			if err != nil {
				return fmt.Errorf("unconfigure the mirror: %w", err)
			}
			return report(a, result, func(w io.Writer) { printConfigured(w, result) })
		}),
	}
	rootFlag(cmd, &root)
	return cmd
}

func rootFlag(cmd *cobra.Command, target *string) {
	*target = "/"
	cmd.Flags().Var(&flagValue{kind: "DIR", text: "/", set: func(dir string) error {
		*target = dir
		return notEmpty(dir)
	}}, "root", "change the files below this directory")
}

func printConfigured(w io.Writer, result mirror.Configured) {
	for _, path := range result.Written {
		fmt.Fprintln(w, "Wrote", path)
	}
	for _, path := range result.Removed {
		fmt.Fprintln(w, "Removed", path)
	}
	if len(result.Written)+len(result.Removed) == 0 {
		fmt.Fprintln(w, "No mirror was configured")
	}
}

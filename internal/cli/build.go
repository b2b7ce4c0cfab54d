package cli

import (
	"context"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/build"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/format/compression"
)

func init() { register(newBuildCommand) }

func newBuildCommand(a *app) *cobra.Command {
	var opts engine.BuildOptions
	var builder, rootCompression, layerCompression string
	var digests digestFile
	cmd := &cobra.Command{
		Use: "build CONTEXT [-- BUILDER-ARG...]", GroupID: groupRun,
		Short: "Build an image from a Containerfile, and store it",
		Long: `Build an image with buildah, podman or docker, the first that is installed, and store it.
What follows -- goes to that program's build command.`,
		Example: `  sheaf build -t os:dev .
  sheaf build --vm --compress lz4 -t os:vm . -- --pull`,
	}
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if dash := cmd.ArgsLenAtDash(); dash >= 0 {
			args = args[:dash]
		}
		return arguments(cmd, args)
	}
	cmd.RunE = a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
		if opts.Compression = build.Compression(rootCompression); opts.Compression != build.Uncompressed && !opts.VM {
			return usagef("--compress is for the root that --vm adds")
		}
		recipe := &opts.Recipe
		recipe.Builder, recipe.Context, recipe.Args = build.Builder(builder), args[0], append(recipe.Args, args[1:]...)
		if !a.quiet && a.progress != "json" {
			recipe.Output = os.Stderr
		}
		opts.Layers = compression.Kind(layerCompression)
		if err := digests.prepare(ctx, e, engine.OpenOptions{}, recipe.File, recipe.Context+"/Containerfile", recipe.Context+"/Dockerfile"); err != nil {
			return err
		}
		result, err := e.Build(ctx, opts)
		if err == nil {
			err = digests.write(ctx, e, result.Digest)
		}
		if err != nil {
			return err
		}
		return report(a, result, func(w io.Writer) { printAdded(w, result) })
	})
	flags := cmd.Flags()
	tagFlag(cmd, &opts.Names)
	flags.StringVarP(&opts.Recipe.File, "file", "f", "", "the Containerfile (default Containerfile or Dockerfile in CONTEXT)")
	digests.flag(cmd)
	flags.Var(choice(&layerCompression, "gzip", "zstd", "none"), "compression-format", "compress the layers with: gzip, zstd or none")
	flags.BoolVar(&opts.VM, "vm", false, "ship a kernel, an initrd and an EROFS root with the image")
	flags.Var(choice(&rootCompression, string(build.Uncompressed), string(build.LZ4)), "compress", "compress that root: none or lz4")
	flags.Var(choice(&builder, string(build.AnyBuilder), string(build.Buildah), string(build.Podman), string(build.Docker)),
		"builder", "build with: auto, buildah, podman or docker")
	forward := func(name, kind string) *flagValue {
		return &flagValue{kind: kind, set: func(value string) error {
			opts.Recipe.Args = append(opts.Recipe.Args, "--"+name+"="+value)
			return nil
		}}
	}
	flags.Var(forward("build-arg", "NAME=VALUE"), "build-arg", "set an ARG of the Containerfile; may be repeated")
	flags.Var(forward("target", "STAGE"), "target", "build up to this stage")
	flags.Var(forward("platform", "OS/ARCH"), "platform", "build for this platform")
	flags.Var(&flagValue{kind: "ARCH", set: func(arch string) error { return forward("platform", "").Set("linux/" + arch) }},
		"arch", "the same as --platform linux/ARCH")
	cmd.MarkFlagsMutuallyExclusive("platform", "arch")
	flags.VarPF(forward("no-cache", "bool"), "no-cache", "", "run every step anew").NoOptDefVal = "true"
	return cmd
}

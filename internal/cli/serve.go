package cli

import (
	"context"
	"net"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/mirror"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/settings"
)

func init() {
	register(newServeCommand)
	hint(mirror.ErrExposed, "give --tls-cert and --tls-key with --htpasswd or --client-ca, or accept that with --allow-everyone")
	hint(mirror.ErrNeedsTLS, "give --tls-cert and --tls-key")
	hintFor(func(err *net.OpError) string {
		if err.Op == "listen" {
			return "choose another address with --listen"
		}
		return ""
	})
}

func newServeCommand(a *app) *cobra.Command {
	var opts engine.MirrorOptions
	var server mirror.ServerOptions
	cacheSize := settings.Size(mirror.DefaultCacheSize)
	cmd := &cobra.Command{
		Use: "serve --upstream REGISTRY", GroupID: groupUpdates, Args: arguments,
		Short: "Run a registry mirror that gives bootc, podman and containerd small updates",
		Long: `Run a read-only registry in which ADDR/os:2 is REGISTRY/os:2. For a layer, it
downloads a published delta, applies that to old files, and restores the exact
compressed bytes. Digests and signatures are the registry's, so clients need no
change. With no delta, or one that fails, it passes the registry's layer through.

With --ostree-repo or --container-storage the old files are the host's own, and
nothing is kept. Otherwise it is a site's gateway: it keeps images in the store,
and serves those when the link is down.`,
		Example: `  sheaf serve --upstream quay.io/example --ostree-repo /sysroot/ostree/repo
  sheaf serve --upstream quay.io --listen 0.0.0.0:443 --tls-cert site.crt --tls-key site.key --client-ca fleet-ca.crt`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, _ []string) error {
			opts.CacheSize = int64(cacheSize)
			return e.Serve(ctx, opts, server)
		}),
	}
	flags := cmd.Flags()
	mirrorFlags(cmd, &opts)
	flags.StringVar(&server.Address, "listen", mirror.DefaultAddress, "listen on this `ADDR`, unless systemd passes a socket")
	flags.StringVar(&server.Certificate, "tls-cert", "", "speak TLS, with the certificate in this `PEM` file")
	flags.StringVar(&server.Key, "tls-key", "", "the `PEM` file with that certificate's key")
	flags.StringVar(&server.ClientCA, "client-ca", "", "let in clients with a certificate from an authority in this `PEM` file")
	flags.StringVar(&opts.Access.Htpasswd, "htpasswd", "", "let in clients with a login in this `FILE` of bcrypt hashes")
	flags.BoolVar(&opts.Access.Everyone, "allow-everyone", false, "give every image that the mirror can pull to whoever can connect")
	flags.DurationVar(&server.ExitWhenIdle, "exit-when-idle", 0, "exit after this long without a request (default never)")
	flags.StringVar(&opts.CacheDir, "cache-dir", "", "work in this `DIR` (default in the store, or on a host /var/cache/sheaf/mirror)")
	flags.Var(&cacheSize, "cache-size", "keep at most this much of restored layers ready on a gateway")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	for _, guard := range []string{"htpasswd", "client-ca"} {
		cmd.MarkFlagsMutuallyExclusive("allow-everyone", guard)
	}
	signerFlags(cmd, &opts.Signers)
	policyFlag(cmd, &opts.Policy)
	loginFlags(cmd, &opts.OpenOptions)
	linkFlags(cmd, &opts.Registry)
	preferFlag(cmd, a)
	return cmd
}

// mirrorFlags adds the flags that `serve configure` passes on to the unit.
func mirrorFlags(cmd *cobra.Command, opts *engine.MirrorOptions) {
	flags := cmd.Flags()
	flags.Var(&flagValue{kind: "REGISTRY", set: opts.AddUpstream}, "upstream", "stand in for this registry, or namespace in one; may be repeated")
	_ = cmd.MarkFlagRequired("upstream")
	for kind, usage := range map[resolve.BaseKind]string{
		resolve.FromOSTreeRepo:       "take the old files from this ostree repository",
		resolve.FromContainerStorage: "take the old files from this containers-storage root",
	} {
		flags.Var(&flagValue{kind: "DIR", set: func(dir string) error {
			opts.Host = resolve.BaseOptions{Kind: kind, Location: dir}
			return notEmpty(dir)
		}}, string(kind), usage)
	}
	cmd.MarkFlagsMutuallyExclusive(string(resolve.FromOSTreeRepo), string(resolve.FromContainerStorage))
	flags.StringArrayVar(&opts.Access.Users, "allow-user", nil, "give private images to this local `USER` too; may be repeated")
}

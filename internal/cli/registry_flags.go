package cli

import (
	"errors"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/settings"
)

// loginFlags adds the flags that say how to reach a registry. They have
// podman's names.
func loginFlags(cmd *cobra.Command, opts *engine.OpenOptions) {
	flags := cmd.Flags()
	flags.VarPF(&flagValue{kind: "bool", text: "true", set: func(s string) error {
		verify, err := strconv.ParseBool(s)
		opts.Registry.TLSVerify = &verify
		return err
	}}, "tls-verify", "", "require HTTPS and a valid certificate of registries").NoOptDefVal = "true"
	flags.StringVar(&opts.Registry.AuthFile, "authfile", "", "read registry credentials only from this `FILE`")
	flags.StringVar(&opts.Registry.Credentials, "creds", "", "log in to the registry as `USER:PASSWORD`")
	flags.StringVar(&opts.Registry.CertDir, "cert-dir", "", "take CAs and client certificates from this `DIR`, not from certs.d")
}

// linkFlags adds the flags of a command that moves much over the network.
func linkFlags(cmd *cobra.Command, opts *registry.Options) {
	flags := cmd.Flags()
	flags.Var(&flagValue{kind: "SIZE", set: func(s string) error {
		var rate settings.Size
		err := rate.Set(s)
		if opts.LimitRate = int64(rate); rate == 0 {
			opts.LimitRate = -1 // Unlike 0, this overrides the setting.
		}
		return err
	}}, "limit-rate", "move at most this many bytes a second, such as 500k; 0 is no limit")
	flags.Var(&flagValue{kind: "N", text: strconv.Itoa(registry.DefaultRetries), set: func(s string) error {
		retries, err := strconv.ParseUint(s, 10, 16)
		if opts.Retries = int(retries); retries == 0 {
			opts.Retries = -1
		}
		return err
	}}, "retry", "repeat a request that fails this many times")
	flags.Var(&flagValue{kind: "DURATION", text: registry.DefaultStallTimeout.String(), set: func(s string) (err error) {
		if opts.StallTimeout, err = time.ParseDuration(s); err == nil && opts.StallTimeout <= 0 {
			err = errors.New("it must be positive")
		}
		return err
	}}, "stall-timeout", "reconnect when nothing has moved for this long")
}

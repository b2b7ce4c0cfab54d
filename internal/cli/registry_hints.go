package cli

import (
	"github.com/sheaf/sheaf/internal/image/registry"
)

func init() {
	hint(registry.ErrPlainHTTP, "use --tls-verify=false, or mark it insecure in registries.conf")
	hint(registry.ErrNoLogin, "run `sheaf login`, or give --authfile")
	hint(registry.ErrLoginRefused, "check the name, or log in again")
	hintFor(func(registry.UntrustedError) string {
		return "put its CA in certs.d or --cert-dir, or use --tls-verify=false"
	})
	hintFor(func(missing *registry.NotFoundError) string {
		if missing.NoRepository {
			return "check the name"
		}
		return "`sheaf tags " + missing.Name.Name() + "` lists what is there"
	})
}

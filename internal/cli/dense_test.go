package cli_test

import (
	"context"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sheaf/sheaf/internal/testkit/bootctest"
)

// `bootcpull REPO FILE` imports an archive into an ostree repository, in imitation
// of bootc, and prunes as bootc does after deploying.
func init() {
	scriptCommands["bootcpull"] = func(ts *testscript.TestScript, _ bool, args []string) {
		host, image := bootctest.Host{Repo: ts.MkAbs(args[0])}, "oci-archive:"+ts.MkAbs(args[1])
		_, err := host.Pull(context.Background(), image)
		ts.Check(err)
		ts.Check(host.Prune(context.Background(), image))
	}
}

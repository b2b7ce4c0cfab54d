package cli_test

import (
	"io"
	"log"
	"net/http/httptest"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func init() { scriptCommands["registry"] = startRegistry }

// registry VARIABLE [login] starts a registry over plain HTTP, and sets the
// variable to its host. With login it wants a token for $CREDS.
func startRegistry(ts *testscript.TestScript, _ bool, args []string) {
	proxy := registrytest.NewProxy(registrytest.InMemory())
	if len(args) > 1 {
		proxy.Inject(registrytest.TokenLogin(3))
		ts.Setenv("CREDS", registrytest.User+":"+registrytest.Password)
	}
	server := httptest.NewUnstartedServer(proxy)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Start()
	ts.Defer(server.Close)
	ts.Setenv(args[0], server.Listener.Addr().String())
}

// Command demo-registry runs an empty registry in memory on 127.0.0.1, and prints
// its address.
package main

import (
	"fmt"
	"net/http/httptest"

	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func main() {
	fmt.Println("listening on", httptest.NewServer(registrytest.InMemory()).Listener.Addr())
	select {}
}

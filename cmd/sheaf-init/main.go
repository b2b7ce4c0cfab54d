// Command sheaf-init is the first process of a machine that boots from a sheaf
// store. sheaf packs it into an initramfs; nobody runs it by hand.
package main

import (
	"fmt"
	"os"

	"github.com/sheaf/sheaf/internal/guest"
)

func main() {
	if os.Getpid() != 1 {
		fmt.Fprintln(os.Stderr, "sheaf-init runs only as process 1, from the initramfs that sheaf packs it into")
		os.Exit(2)
	}
	guest.Boot()
	os.Exit(1)
}

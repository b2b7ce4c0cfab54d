// Command sheaf-init is the first process of a machine that boots from a sheaf
// store. sheaf packs it into an initramfs, and so does the dracut module; nobody
// runs it by hand.
package main

import (
	"fmt"
	"os"

	"github.com/sheaf/sheaf/internal/guest"
)

func main() {
	if os.Getpid() != 1 {
		if len(os.Args) == 2 && os.Args[1] == "setup-root" {
			if !guest.SetUpRoot() {
				os.Exit(1)
			}
			return
		}
		fmt.Fprintln(os.Stderr, "sheaf-init runs only as process 1, from the initramfs that sheaf packs it into, or from its dracut module")
		os.Exit(2)
	}
	guest.Boot()
	os.Exit(1)
}

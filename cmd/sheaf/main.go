// Command sheaf stores bootable OCI images once, and updates them with small deltas.
package main

import (
	"os"

	"github.com/sheaf/sheaf/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }

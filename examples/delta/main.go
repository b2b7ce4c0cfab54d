// Command delta makes the delta between two images, and rebuilds the new image
// from it. It uses only sheaf's public API.
//
//	delta OLD NEW DELTA REBUILT
//
// OLD and NEW are OCI layouts or archives, and the other two are written.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"

	"github.com/sheaf/sheaf"
	"github.com/sheaf/sheaf/delta"
)

func main() {
	if len(os.Args) != 5 {
		log.Fatal("usage: delta OLD NEW DELTA REBUILT")
	}
	err := run(os.Args[1], os.Args[2], os.Args[3], os.Args[4])
	if errors.Is(err, sheaf.ErrNoSpace) {
		log.Fatalf("%v; set TMPDIR to a larger disk", err)
	} else if err != nil {
		log.Fatal(err)
	}
}

func run(oldPath, newPath, deltaPath, rebuiltPath string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	ctx = sheaf.WithProgress(ctx, func(e sheaf.Event) {
		if e.Type == "start" {
			log.Print(e.Task)
		}
	})
	old, err := sheaf.OpenImage(ctx, oldPath)
	if err != nil {
		return err
	}
	defer old.Close()

	// The build machine has both images.
	updated, err := sheaf.OpenImage(ctx, newPath)
	if err != nil {
		return err
	}
	defer updated.Close()
	info, err := delta.Create(ctx, deltaPath, old, updated, delta.CreateOptions{Exact: true})
	if err != nil {
		return err
	}
	fmt.Printf("the delta has %d bytes, in place of %d bytes of layers\n", info.Size, info.ChangedSize)

	// A device has the old image and the delta.
	d, err := delta.Open(ctx, deltaPath, delta.Limits{})
	if err != nil {
		return err
	}
	defer d.Close()
	rebuilt, err := d.Apply(ctx, delta.Old{Image: old})
	if err != nil {
		return err
	}
	defer rebuilt.Close()
	written, err := sheaf.WriteImage(ctx, rebuiltPath, rebuilt)
	if err != nil {
		return err
	}
	fmt.Printf("rebuilt %s, which the delta calls %s\n", written, d.Info().Target)
	return nil
}

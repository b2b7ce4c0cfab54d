//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"context"
	"time"

	"github.com/sheaf/sheaf/internal/progress"
)

// patience is how long a call may take before we take it to be waiting for a lock.
const patience = 5 * time.Second

// await makes a call that may wait for podman's locks, which the library cannot
// stop doing. If ctx ends first the call is left to itself: the library is as
// safe then as when podman is killed.
func await[T any](ctx context.Context, root string, call func() (T, error)) (T, error) {
	var value, none T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = call()
		done <- err
	}()
	slow := time.After(patience)
	for {
		select {
		case err := <-done:
			return value, err
		case <-slow:
			progress.Infof(ctx, "waiting for containers-storage %s, which another program may have locked", root)
		case <-ctx.Done():
			select { // a call that is at work, not waiting, gets to finish
			case <-done:
			case <-time.After(500 * time.Millisecond):
			}
			return none, context.Cause(ctx)
		}
	}
}

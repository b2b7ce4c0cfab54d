//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/sheaf/sheaf/internal/progress"
)

// The library is made for a program that does nothing else: it waits for locks
// for ever, and panics if it cannot open one. This file makes errors of both.

// wrecked holds, by root, why a store must not be used again in this process:
// after a panic, the library's mutexes for it stay locked.
var wrecked sync.Map

func wreckage(root string) error {
	cause, _ := wrecked.Load(root)
	err, _ := cause.(error)
	return err
}

// catch, when deferred, turns the library's panic over an I/O error into *err.
func catch(root string, err *error) {
	recovered := recover()
	cause, isError := recovered.(error)
	if _, isBug := recovered.(runtime.Error); isError && !isBug {
		*err = fmt.Errorf("lock containers-storage: %w", cause)
		wrecked.Store(root, *err)
	} else if recovered != nil {
		panic(recovered)
	}
}

// detached makes a call to the library. If ctx ends first the call is left to
// itself: the store is as safe then as when podman is killed.
func detached[T any](ctx context.Context, root string, call func() (T, error)) (T, error) {
	var value, none T
	if err := wreckage(root); err != nil {
		return none, err
	}
	done := make(chan error, 1)
	go func() {
		var err error
		defer func() { done <- err }()
		defer catch(root, &err)
		value, err = call()
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
	}
	select { // a call that is at work, not waiting, gets to finish
	case err := <-done:
		return value, err
	case <-time.After(500 * time.Millisecond):
		return none, context.Cause(ctx)
	}
}

// patience is how long a short call may take before we take it to be waiting.
const patience = 3 * time.Second

// await is detached for a call that is short unless it waits for podman's locks.
func await[T any](ctx context.Context, root string, call func() (T, error)) (T, error) {
	defer time.AfterFunc(patience, func() {
		progress.Infof(ctx, "waiting for containers-storage %s, which another program may have locked", root)
	}).Stop()
	return detached(ctx, root, call)
}

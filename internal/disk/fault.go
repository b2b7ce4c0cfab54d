// Package disk owns every change that sheaf makes to a filesystem: atomic
// writes, syncs, reflinks and locks. Because they all pass through here, this
// is the one place where tests inject faults.
package disk

import (
	"io/fs"
	"sync/atomic"
)

// Op names a kind of filesystem change.
type Op string

// The changes that a FaultFunc sees.
const (
	OpCreate Op = "create"
	OpWrite  Op = "write"
	OpSync   Op = "sync"
	OpRename Op = "rename"
	OpLink   Op = "link"
	OpMkdir  Op = "mkdir"
	OpClone  Op = "clone"
	OpRemove Op = "remove"
)

// FaultFunc is asked before each change. If it returns an error, the change is
// not made and fails with that error. It is called from many goroutines.
type FaultFunc func(op Op, path string) error

var faults atomic.Pointer[FaultFunc]

// InjectFaults installs fn for the whole process until restore is called.
// It is for tests.
func InjectFaults(fn FaultFunc) (restore func()) {
	previous := faults.Swap(&fn)
	return func() { faults.Store(previous) }
}

func fault(op Op, path string) error {
	fn := faults.Load()
	if fn == nil {
		return nil
	}
	return pathError(string(op), path, (*fn)(op, path))
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}

package vm

import (
	"fmt"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/store"
)

// MissingFiles reports each file that a VM or snapshot has lost. What is in a
// writable disk is the guest's, and not judged.
func (m *Manager) MissingFiles() ([]store.Problem, error) {
	var problems []store.Problem
	look := func(owner, dir, record, upper string) {
		for _, path := range []string{upper, filepath.Join(dir, kernelFile), filepath.Join(dir, initrdFile)} {
			// The record comes last and goes first.
			if !disk.Exists(path) && disk.Exists(filepath.Join(dir, record)) {
				problems = append(problems, store.Problem{Kind: "vm", Subject: path, Detail: fmt.Sprintf("%s has lost this file", owner), Images: []string{}})
			}
		}
	}
	vms, err := m.names(instancesDir)
	if err != nil {
		return nil, err
	}
	for _, name := range vms {
		look("VM "+name, m.instanceDir(name), metadataFile, m.upperPath(name))
	}
	snapshots, err := m.names(snapshotsDir)
	for _, name := range snapshots {
		look("snapshot "+name, m.snapshotDir(name), snapshotFile, filepath.Join(m.snapshotDir(name), upperFile))
	}
	return problems, err
}

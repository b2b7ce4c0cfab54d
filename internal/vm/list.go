package vm

import (
	"context"
	"os"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
)

// State is how a VM or a snapshot is doing.
type State string

// The states.
const (
	Stopped State = "stopped"
	Running State = "running"
	Paused  State = "paused"  // by QEMU, because the host's disk was full
	Failed  State = "failed"  // stopped by sheaf-init
	Damaged State = "damaged" // its record cannot be read
)

// Status is a VM as it is now.
type Status struct {
	Instance
	State     State  `json:"state"`
	Problem   string `json:"problem,omitempty"` // why it is paused, failed or damaged
	PID       int    `json:"pid,omitempty"`
	UsedBytes int64  `json:"upper_used_bytes"` // counting blocks shared with snapshots
}

// List returns the VMs in order of name. A damaged one does not hide the others.
func (m *Manager) List(ctx context.Context) ([]Status, error) {
	names, err := m.names(instancesDir)
	list := []Status{}
	for _, name := range names {
		if !m.unfinished(name) {
			list = append(list, m.Status(ctx, name))
		}
	}
	return list, err
}

// Status looks at a VM, whose name must be valid.
func (m *Manager) Status(ctx context.Context, name string) Status {
	s := Status{State: Stopped, UsedBytes: used(m.upperPath(name))}
	var p process
	err := readRecord(filepath.Join(m.instanceDir(name), metadataFile), &s.Instance)
	if err == nil {
		p, err = m.process(name)
	}
	s.PID = p.pid
	switch {
	case err != nil:
		s.Instance, s.State, s.Problem = Instance{Record: Record{Name: name}}, Damaged, err.Error()
	case !p.running:
		if s.Problem = m.bootFailure(name); s.Problem != "" {
			s.State = Failed
		}
	default:
		s.State, s.Problem = describe(m.runState(ctx, name), name)
	}
	return s
}

func describe(state runState, name string) (_ State, problem string) {
	switch state {
	case runPaused:
		return Paused, "the host's disk was full; make room, then run `sheaf vm start " + name + "`"
	case runBroken:
		return Paused, ErrKVMFailed.Error()
	default:
		return Running, ""
	}
}

// SnapshotStatus is a snapshot as it is now.
type SnapshotStatus struct {
	Snapshot
	Problem   string `json:"problem,omitempty"` // why its record cannot be read
	UsedBytes int64  `json:"upper_used_bytes"`  // counting blocks shared with VMs
}

// Snapshots returns the snapshots in order of name.
func (m *Manager) Snapshots() ([]SnapshotStatus, error) {
	names, err := m.names(snapshotsDir)
	list := []SnapshotStatus{}
	for _, name := range names {
		status := SnapshotStatus{UsedBytes: used(filepath.Join(m.snapshotDir(name), upperFile))}
		if s, err := m.loadSnapshot(name); err != nil {
			status.Name, status.Problem = name, err.Error()
		} else {
			status.Snapshot = *s
		}
		list = append(list, status)
	}
	return list, err
}

func used(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return disk.Usage(info)
}

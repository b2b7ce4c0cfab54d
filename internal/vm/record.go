package vm

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/text"
)

const (
	recordVersion = 1
	maxRecordSize = 1 << 20
)

// Record is what the files of VMs, snapshots and unfinished creates share.
type Record struct {
	Version   int       `json:"version"`
	Name      string    `json:"name"`
	CreatedAt time.Time `json:"created_at"`
	Machine
}

func newRecord(name string, machine Machine) Record {
	return Record{Version: recordVersion, Name: name, CreatedAt: time.Now().UTC().Truncate(time.Second), Machine: machine}
}

func (r *Record) record() *Record { return r }

// Instance is a VM.
type Instance struct {
	Record
	FromSnapshot string `json:"from_snapshot,omitempty"`
	// BootKey is equal among VMs that can share their kernel and initrd.
	BootKey digest.Digest `json:"boot_key,omitempty"`
}

// Snapshot is a VM's writable disk at one moment, and the machine around it.
type Snapshot struct {
	Record
	Source  string `json:"source_vm"`
	Comment string `json:"comment,omitempty"`
}

type recorded interface{ record() *Record }

func writeRecord(path string, r recorded) error {
	data, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	return disk.WriteFile(path, append(data, '\n'), 0o600)
}

// readRecord fills r from path. Its name is that of its directory.
func readRecord(path string, r recorded) error {
	f, err := disk.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxRecordSize))
	if err == nil {
		err = parseRecord(data, r)
	}
	if err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	r.record().Name = filepath.Base(filepath.Dir(path))
	return nil
}

func parseRecord(data []byte, r recorded) error {
	err := json.Unmarshal(text.Normalize(data), r)
	head := r.record()
	switch {
	case head.Version > recordVersion:
		return fmt.Errorf("it has version %d, which takes a newer sheaf", head.Version)
	case err != nil:
		return err
	case head.Version != recordVersion:
		return errors.New("it has no version")
	}
	head.Hardware = head.over(Defaults)
	return head.check()
}

// load reads a VM's record.
func (m *Manager) load(name string) (*Instance, error) {
	if err := CheckName(name); err != nil {
		return nil, err
	}
	var v Instance
	err := readRecord(filepath.Join(m.instanceDir(name), metadataFile), &v)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errNoVM
	}
	return &v, err
}

// loadSnapshot reads a snapshot's record.
func (m *Manager) loadSnapshot(name string) (*Snapshot, error) {
	if !disk.Exists(m.snapshotDir(name)) {
		return nil, noSnapshot(name)
	}
	var s Snapshot
	return &s, readRecord(filepath.Join(m.snapshotDir(name), snapshotFile), &s)
}

var errNoVM = errors.New("there is no such VM; `sheaf vm ls` lists them")

func noSnapshot(name string) error {
	return fmt.Errorf("there is no snapshot %s; `sheaf vm snapshot ls` lists them", name)
}

// names lists the VMs or snapshots in one of the store's directories, finished or not.
func (m *Manager) names(dir string) ([]string, error) {
	entries, err := os.ReadDir(filepath.Join(m.Dir, dir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var names []string
	for _, entry := range entries {
		if CheckName(entry.Name()) == nil && !entry.Type().IsRegular() {
			names = append(names, entry.Name())
		}
	}
	return names, err
}

package host

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

const (
	recordFile    = stateDir + "/host.json"
	recordVersion = 1
)

// record is what a host remembers beyond the life of a deployment. No boot
// depends on it, and a host that the first release installed has none.
type record struct {
	Version int    `json:"version"`
	Holds   []Hold `json:"holds,omitempty"`
	// Images came for the host, and go when it is done with them.
	Images []hostImage `json:"images,omitempty"`
	// BootMounts are the lines of fstab that mount the boot partition.
	BootMounts []string `json:"boot_mounts,omitempty"`
	// FinalizeError says why the staged deployment was not finalized.
	FinalizeError string `json:"finalize_error,omitempty"`

	path  string
	saved []byte
}

func (h *Host) newRecord() *record {
	return &record{Version: recordVersion, path: h.Store.Path(recordFile)}
}

// readRecord returns the record with what m tells added: the images in use, and
// holds on the deployments that the boot loader has given up.
func (h *Host) readRecord(ctx context.Context, m *menu) (rec *record, err error) {
	rec = h.newRecord()
	if rec.saved, err = os.ReadFile(rec.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if err == nil && json.Unmarshal(rec.saved, rec) != nil {
		progress.Warnf(ctx, "%s is damaged, so the host no longer knows which releases are held", rec.path)
		rec = h.newRecord()
	}
	if rec.Version > recordVersion {
		return nil, fmt.Errorf("%s has version %d, and this sheaf reads up to %d; upgrade sheaf", rec.path, rec.Version, recordVersion)
	}
	for _, e := range m.all() {
		if o, err := h.readOrigin(e.root.Composefs); err == nil {
			rec.noteDeployed(o.manifest)
		}
		if m.failed(e) && rec.holdOf(e) == nil && e.root.Composefs != m.entries[0].root.Composefs {
			rec.hold(h.holdOn(e, BootFailed))
		}
	}
	return rec, nil
}

// save writes the record, atomically and durably, if it has changed.
func (rec *record) save() error {
	text, err := json.MarshalIndent(rec, "", "  ")
	if err != nil {
		return err
	}
	if text = append(text, '\n'); bytes.Equal(text, rec.saved) {
		return nil
	}
	if err := disk.WriteFile(rec.path, text, 0o644); err != nil {
		return err
	}
	rec.saved = text
	return nil
}

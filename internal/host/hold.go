package host

import (
	"errors"
	"slices"

	"github.com/opencontainers/go-digest"
)

// ErrHeld says that an upgrade has come to a release that the host went back from.
var ErrHeld = errors.New("the host went back from that release")

// Hold keeps upgrades from a release that the host went back from.
type Hold struct {
	Digest digest.Digest `json:"digest"` // of the image's manifest
	// ID is the digest of its composefs image, so the hold is also on the same
	// files under another manifest.
	ID      string     `json:"id"`
	Version string     `json:"version"`
	Reason  HoldReason `json:"reason"`
	// Detail says how its last boot failed, if that got as far as the check.
	Detail string `json:"detail,omitempty"`
}

// HoldReason says who went back.
type HoldReason string

// The reasons for a hold.
const (
	RolledBack HoldReason = "rolled_back"
	BootFailed HoldReason = "boot_failed"
)

// maxHolds is more than any tag goes back.
const maxHolds = 32

func (h *Host) holdOn(e *entry, reason HoldReason) Hold {
	o, _ := h.readOrigin(e.root.Composefs) // the ID alone holds it too
	return Hold{Digest: o.manifest, ID: e.root.Composefs.String(), Version: e.Version, Reason: reason}
}

func (rec *record) hold(hold Hold) {
	rec.Holds = append(slices.DeleteFunc(rec.Holds, func(old Hold) bool { return old.ID == hold.ID }), hold)
	rec.Holds = rec.Holds[max(len(rec.Holds)-maxHolds, 0):]
}

func (rec *record) release(e *entry) {
	rec.Holds = slices.DeleteFunc(rec.Holds, func(hold Hold) bool { return hold.on(e) })
}

func (hold Hold) on(e *entry) bool { return e != nil && hold.ID == e.root.Composefs.String() }

func (rec *record) holdOf(e *entry) *Hold {
	if i := slices.IndexFunc(rec.Holds, func(hold Hold) bool { return hold.on(e) }); i >= 0 {
		return &rec.Holds[i]
	}
	return nil
}

// inForce leaves out a hold on what the host is going to boot. A hold is written
// before the menu changes and removed after, so no interruption loses one.
func (rec *record) inForce(m *menu) []Hold {
	return slices.DeleteFunc(append([]Hold{}, rec.Holds...), func(hold Hold) bool { return hold.on(m.entries[0]) || hold.on(m.staged) })
}

func (rec *record) holds(m *menu, e *entry) bool {
	return slices.ContainsFunc(rec.inForce(m), func(hold Hold) bool { return hold.on(e) })
}

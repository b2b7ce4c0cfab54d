package host

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// minPrefix is as many digits of a digest as are not typed by accident.
const minPrefix = 4

// Pin keeps a deployment in the boot menu, with its image and its /etc, whatever
// comes after it; or with pinned false lets it go with the next update. which is
// "booted", "staged", "default", "rollback", the start of a deployment's ID or of
// its image's digest, or empty for the current one. It reports whether that
// changed anything.
func (h *Host) Pin(ctx context.Context, which string, pinned bool) (changed bool, err error) {
	err = h.installed(ctx, func(m *menu, _ *record) error {
		chosen, err := h.choose(m, which)
		if err != nil {
			return err
		}
		// Several entries may boot one image. All are unpinned, and the first is pinned.
		if pinned {
			chosen = chosen[:1]
		}
		for _, e := range chosen {
			changed = changed || e.notes.Pinned != pinned
			e.notes.Pinned = pinned
		}
		if changed && slices.Contains(chosen, m.staged) {
			err = h.writeStaged(m.staged)
		}
		if changed && err == nil && chosen[0] != m.staged {
			err = h.publish(m, m.entries...)
		}
		return err
	})
	return changed, err
}

// choose returns the entries that which means, which are all of one deployment.
func (h *Host) choose(m *menu, which string) ([]*entry, error) {
	roles := map[string]*entry{"": m.current(), "booted": m.booted, "staged": m.staged, "default": m.entries[0], "rollback": nil}
	if len(m.entries) > 1 {
		roles["rollback"] = m.entries[1]
	}
	if e, isRole := roles[which]; isRole && e == nil {
		return nil, fmt.Errorf("the host has no %s deployment", which)
	} else if isRole {
		return []*entry{e}, nil
	}
	prefix := strings.TrimPrefix(which, "sha256:")
	chosen := slices.DeleteFunc(slices.Clone(m.all()), func(e *entry) bool {
		o, _ := h.readOrigin(e.root.Composefs)
		return len(prefix) < minPrefix || !strings.HasPrefix(e.root.Composefs.String(), prefix) && !strings.HasPrefix(string(o.manifest), "sha256:"+prefix)
	})
	if len(chosen) == 0 {
		return nil, fmt.Errorf("%q is no deployment; name booted, staged, default or rollback, or give a digest that `sheaf host status` shows", which)
	}
	if slices.ContainsFunc(chosen, func(e *entry) bool { return e.root.Composefs != chosen[0].root.Composefs }) {
		return nil, fmt.Errorf("%q is the start of several digests; give more of it", which)
	}
	return chosen, nil
}

package host

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

// bootReserve is kept free on a boot partition, so that entries can always change.
const bootReserve = 1 << 20

// checkRoom fails unless the boot partition has b, or can take it once that many
// bytes are freed.
func (h *Host) checkRoom(b *bootFiles, freed int64) error {
	if h.hasBootFiles(b) {
		return nil
	}
	size := -freed
	for _, body := range b.files {
		size += body.Size()
	}
	if err := disk.NewGuard(h.Boot, bootReserve).Need(size); err != nil {
		return fmt.Errorf("the boot partition is too full for the kernel: %w", err)
	}
	return nil
}

// makeRoom removes what finalizing next would remove anyway, if that is what it
// takes for b to fit: first a staged deployment, then the one to roll back to.
// What runs, what would boot, what is to fall back to and what is pinned all stay.
func (h *Host) makeRoom(ctx context.Context, m *menu, next *entry, b *bootFiles) error {
	if h.checkRoom(b, 0) == nil {
		return nil
	}
	kept := m.entries
	if h.checkRoom(b, h.freedByKeeping(kept)) != nil {
		needed := append(m.behind(next), m.entries[0], m.current())
		kept = slices.DeleteFunc(slices.Clone(kept), func(e *entry) bool { return !slices.Contains(needed, e) })
	}
	if err := h.checkRoom(b, h.freedByKeeping(kept)); err != nil {
		return &BootFullError{Cause: err, Kept: len(kept), Pinned: slices.ContainsFunc(kept, func(e *entry) bool { return e.notes.Pinned })}
	}
	if err := h.dropStaged(); err != nil {
		return err
	}
	if len(kept) < len(m.entries) {
		progress.Warnf(ctx, "removing the deployment to roll back to now, since the boot partition has no room for another kernel")
		if err := h.publish(m, kept...); err != nil {
			return err
		}
	}
	return h.removeUnused(ctx)
}

// BootFullError says that the kernels which must stay leave no room for another.
type BootFullError struct {
	Cause  error
	Kept   int  // how many deployments must stay
	Pinned bool // some of them only because they are pinned
}

func (e *BootFullError) Error() string {
	switch {
	case e.Pinned:
		return fmt.Sprintf("%v; `sheaf host unpin` lets a pinned deployment make room", e.Cause)
	case e.Kept > 1:
		return fmt.Sprintf("%v; the other deployment can make room once the default one has booted, or after `sheaf host confirm`", e.Cause)
	}
	return fmt.Sprintf("%v; it must hold two kernels, so enlarge it or remove other files from it", e.Cause)
}

// freedByKeeping is the size of the kernel directories that go if only these
// entries of the store's stay.
func (h *Host) freedByKeeping(kept []*entry) (bytes int64) {
	used := map[string]bool{}
	use := func(e *entry) {
		for _, name := range e.kernelDirs() {
			used[name] = true
		}
	}
	for _, e := range kept {
		use(e)
	}
	ours, err := h.readEntries(entriesDir)
	if err != nil || h.eachEntry(entriesDir, "", func(e *entry) {
		if !slices.ContainsFunc(ours, func(o *entry) bool { return o.Name == e.Name }) {
			use(e) // a copy that an administrator made
		}
	}) != nil {
		return 0
	}
	files, _ := filepath.Glob(filepath.Join(h.Boot, kernelPrefix+"*", "*"))
	for _, file := range files {
		dir := filepath.Base(filepath.Dir(file))
		if info, err := os.Lstat(file); err == nil && kernelName.MatchString(dir) && !used[dir] {
			bytes += disk.Usage(info)
		}
	}
	return bytes
}

package host

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
)

// The parts of a boot partition that this package owns.
const (
	loaderDir   = "loader"
	entriesDir  = "loader/entries"
	stagedDir   = "loader/entries.staged"
	nextDir     = "loader/entries.next" // changes places with entriesDir
	entryPrefix = "bootc_"
	// There is one staged entry, under a fixed name so that the next replaces it.
	stagedName = entryPrefix + "staged" + bls.Suffix
)

// menu is the store's boot entries.
type menu struct {
	entries []*entry // the default first
	staged  *entry
	booted  *entry // one of entries, if any is running
}

// current is the deployment that the next one takes over from.
func (m *menu) current() *entry {
	if m.booted != nil {
		return m.booted
	}
	return m.entries[0]
}

// all lists the entries, the staged one too.
func (m *menu) all() []*entry {
	if m.staged == nil {
		return m.entries
	}
	return append(slices.Clone(m.entries), m.staged)
}

// latest is the deployment whose settings the next one inherits.
func (m *menu) latest() *entry { return cmp.Or(m.staged, m.current()) }

// failed reports whether e has used up its tries. One that runs is on its last.
func (m *menu) failed(e *entry) bool { return e.tries == 0 && e != m.booted }

// twin returns the entry that starts the same system as e, or nil.
func (m *menu) twin(e *entry) *entry { return first(m.entries, e.same) }

func first(entries []*entry, wanted func(*entry) bool) *entry {
	if i := slices.IndexFunc(entries, wanted); i >= 0 {
		return entries[i]
	}
	return nil
}

// fallback returns the entry to go back to from e, or nil. That is the current
// one, unless it has yet to prove itself and another has.
func (m *menu) fallback(e *entry) *entry {
	others := slices.DeleteFunc(append([]*entry{m.current()}, m.entries...), func(other *entry) bool { return e.same(other) || m.failed(other) })
	return cmp.Or(first(others, (*entry).proven), first(others, func(*entry) bool { return true }))
}

// behind lists the entries that stay when next becomes the default.
func (m *menu) behind(next *entry) (kept []*entry) {
	fallback := m.fallback(next)
	if fallback != nil {
		kept = append(kept, fallback)
	}
	for _, e := range m.entries {
		if e != fallback && !next.same(e) && (e == m.booted || e.notes.Pinned) {
			kept = append(kept, e)
		}
	}
	return kept
}

// sort puts the entries in the boot loader's order, except that one which is on
// its last try keeps its place.
func (m *menu) sort() {
	file := func(e *entry) bls.File {
		if m.failed(e) {
			return e.File
		}
		name, _ := bls.CutCounter(e.Name)
		return bls.File{Name: name, Entry: e.Entry}
	}
	slices.SortFunc(m.entries, func(a, b *entry) int { return bls.Compare(file(a), file(b)) })
}

func (h *Host) readMenu() (*menu, error) {
	if err := h.checkBootMounted(); err != nil {
		return nil, err
	}
	entries, err := h.readEntries(entriesDir)
	if err != nil {
		return nil, err
	}
	staged, err := h.readEntries(stagedDir)
	if err != nil {
		return nil, err
	}
	m := &menu{entries: entries}
	if len(staged) > 0 {
		m.staged = staged[0]
	}
	// Two entries may share a root and differ in their arguments.
	for _, e := range entries {
		if e.root.Composefs == h.bootedID() && (m.booted == nil || h.bootedWith(e) > h.bootedWith(m.booted)) {
			m.booted = e
		}
	}
	m.sort()
	return m, nil
}

// bootedWith says how much of the running kernel's command line e explains. A
// boot loader may put more before and after an entry's options.
func (h *Host) bootedWith(e *entry) int {
	if line := e.cmdline(); strings.Contains(string(h.Cmdline), string(line)) {
		return len(line)
	}
	return 0
}

// readEntries returns the store's entries in a directory, in menu order.
func (h *Host) readEntries(dir string) (entries []*entry, err error) {
	err = h.eachEntry(dir, entryPrefix, func(e *entry) {
		if id := e.root.Composefs; !id.IsZero() && (disk.Exists(h.deployDir(id)) || disk.Exists(h.Store.Pool().ImagePath(id))) {
			entries = append(entries, e)
		}
	})
	slices.SortFunc(entries, func(a, b *entry) int { return bls.Compare(a.File, b.File) })
	return entries, err
}

// eachEntry calls fn for the entries of a directory whose names have a prefix.
func (h *Host) eachEntry(dir, prefix string, fn func(*entry)) error {
	files, err := os.ReadDir(filepath.Join(h.Boot, dir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, file := range files {
		// FAT knows no case, and boot loaders pass over hidden files.
		if name := strings.ToLower(file.Name()); !strings.HasPrefix(name, prefix) || !strings.HasSuffix(name, bls.Suffix) || name[0] == '.' {
			continue
		}
		// On FAT, fsck empties a file that a power cut caught while it was replaced.
		if info, err := file.Info(); err == nil && info.Size() == 0 && dir == stagedDir {
			continue
		}
		path := filepath.Join(h.Boot, dir, file.Name())
		e, err := readEntry(path)
		if err != nil {
			return fmt.Errorf("boot entry %q: %w; mend or remove that entry", path, err)
		}
		fn(e)
	}
	return nil
}

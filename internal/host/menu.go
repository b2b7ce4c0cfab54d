package host

import (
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

// entry is a boot entry of one of the store's deployments.
type entry struct {
	bls.File
	root bls.Root
}

// same reports whether two entries start the same system in the same way.
func (e *entry) same(other *entry) bool {
	return other != nil && e.Linux == other.Linux && e.Options == other.Options
}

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

// otherThan returns the first entry that differs from e, or nil.
func (m *menu) otherThan(e *entry) *entry {
	if i := slices.IndexFunc(m.entries, func(other *entry) bool { return !e.same(other) }); i >= 0 {
		return m.entries[i]
	}
	return nil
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
		if e.root.Composefs == h.bootedID() && (m.booted == nil || !h.bootedWith(m.booted) && h.bootedWith(e)) {
			m.booted = e
		}
	}
	return m, nil
}

// bootedWith allows for what a boot loader puts before and after an entry's options.
func (h *Host) bootedWith(e *entry) bool {
	return strings.Contains(string(h.Cmdline), string(e.Options))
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
		path := filepath.Join(h.Boot, dir, file.Name())
		e, err := readEntry(path)
		if err != nil {
			return fmt.Errorf("boot entry %q: %w; mend or remove that entry", path, err)
		}
		fn(e)
	}
	return nil
}

func readEntry(path string) (*entry, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	e := &entry{File: bls.File{Name: filepath.Base(path)}}
	if e.Entry, err = bls.Parse(f); err != nil {
		return nil, err
	}
	e.root, err = rootOf(e.Options)
	return e, err
}

package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
)

var unsafeInName = regexp.MustCompile(`[^0-9A-Za-z.]+`)

// nameWord makes text from an image fit for a file name or a sort key.
func nameWord(s string) string {
	s = unsafeInName.ReplaceAllString(s, "_")
	return s[:min(len(s), 40)]
}

func sortKey(osID string, rank int) string { return fmt.Sprintf("bootc-%s-%d", nameWord(osID), rank) }

// osID is the ID of e's operating system, as its sort key has it.
func (e *entry) osID() string {
	id, _, _ := strings.Cut(strings.TrimPrefix(e.SortKey, "bootc-"), "-")
	return id
}

// publish replaces the store's entries in m with entries, the default first.
// Other systems' entries stay. A boot loader sees the old menu or the new.
func (h *Host) publish(m *menu, entries ...*entry) error {
	live := filepath.Join(h.Boot, entriesDir)
	return h.replaceOnBoot(live, filepath.Join(h.Boot, nextDir), replaceDir, func(next string) error {
		if err := disk.MkdirAll(next, 0o755); err != nil {
			return err
		}
		if err := copyForeign(m, live, next); err != nil {
			return err
		}
		return writeEntries(next, entries)
	})
}

func writeEntries(dir string, entries []*entry) error {
	// systemd-boot goes by sort key, upwards, and GRUB by file name, downwards.
	// All entries are named after the first, so that only their rank decides.
	osID, version := entries[0].osID(), entries[0].Version
	for rank, e := range entries {
		text, err := e.marshal(sortKey(osID, rank))
		if err != nil {
			return err
		}
		number := max(len(entries)-1, 1) - rank
		name := bls.FileName(fmt.Sprintf("%s%s-%s-%d", entryPrefix, nameWord(osID), nameWord(version), number), e.tries)
		if err := disk.WriteNew(filepath.Join(dir, name), text, 0o644); err != nil {
			return err
		}
	}
	return nil
}

func copyForeign(m *menu, from, to string) error {
	files, err := os.ReadDir(from)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, file := range files {
		// systemd-bless-boot may have taken an entry's counter since it was read.
		name, _ := bls.CutCounter(file.Name())
		if slices.ContainsFunc(m.entries, func(e *entry) bool { ours, _ := bls.CutCounter(e.Name); return ours == name }) {
			continue
		}
		source, dest := filepath.Join(from, file.Name()), filepath.Join(to, file.Name())
		var text []byte
		if target, notLink := os.Readlink(source); notLink == nil {
			err = disk.Symlink(target, dest)
		} else if info, statErr := file.Info(); statErr != nil || !info.Mode().IsRegular() || info.Size() > bls.MaxSize {
			err = fmt.Errorf("%q cannot be a boot entry; move it out of that directory", source)
		} else if text, err = os.ReadFile(source); err == nil {
			err = disk.WriteNew(dest, text, info.Mode().Perm())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// replaceDir atomically puts the directory next at path. What was there, if
// anything, is then at next.
func replaceDir(next, path string) error {
	if !disk.Exists(path) {
		return disk.Rename(next, path)
	}
	err := disk.Exchange(next, path)
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%w; the filesystem cannot exchange directories, which FAT can from Linux 6.0", err)
	}
	return err
}

// writeStaged stages e, atomically and durably.
func (h *Host) writeStaged(e *entry) error {
	text, err := e.marshal(e.SortKey)
	if err != nil {
		return err
	}
	path := filepath.Join(h.Boot, stagedDir, stagedName)
	return h.replaceOnBoot(path, path+".next", disk.Rename, func(next string) error {
		if err := disk.MkdirAll(filepath.Dir(next), 0o755); err != nil {
			return err
		}
		return disk.WriteNew(next, text, 0o644)
	})
}

func (h *Host) dropStaged() error {
	return h.removeFromBoot(filepath.Join(h.Boot, stagedDir), disk.RemoveAll)
}

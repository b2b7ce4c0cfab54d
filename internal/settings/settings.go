// Package settings owns sheaf's TOML settings and where they are read from.
package settings

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/storepath"
)

// Settings is all that can be set in a file.
type Settings struct {
	// KeepBlobs keeps compressed layers, so that push and save are byte-perfect.
	KeepBlobs bool `toml:"keep-blobs"`
	// Compact replaces the compressed layers by their parses after each pull.
	Compact bool `toml:"compact"`
	// Jobs is how many cores to use; all if 0.
	Jobs uint16 `toml:"jobs"`
	// MinFreeSpace is what sheaf leaves free on a filesystem that it writes to.
	MinFreeSpace Size `toml:"min-free-space"`
	// LimitRate caps downloads, in bytes a second; no cap if 0.
	LimitRate Size `toml:"limit-rate"`
	// MaxMemory bounds the memory for applying a delta; what is free if 0.
	MaxMemory Size `toml:"max-memory"`
	// Prefer says whether a pull saves bytes or time.
	Prefer Preference `toml:"prefer"`
	// Boot is the directory with the boot entries, if not boot/ in the store.
	Boot string `toml:"boot"`
	// BootTries is how often a host's new deployment may fail to boot; 0 counts nothing.
	BootTries uint8 `toml:"boot-tries"`
	Install   struct {
		Storage struct {
			Unified Unified `toml:"unified"`
		} `toml:"storage"`
	} `toml:"install"`
}

// Unified says whether a new store starts with unified storage.
type Unified int

// The values of [install.storage] unified.
const (
	UnifiedDisabled Unified = iota
	UnifiedEnabled
	UnifiedWithCopy
)

var unifiedNames = []string{"disabled", "enabled", "enabled-with-copy"}

func (u Unified) String() string { return unifiedNames[u] }

// UnmarshalText implements encoding.TextUnmarshaler.
func (u *Unified) UnmarshalText(value []byte) error {
	i := slices.Index(unifiedNames, string(value))
	if i < 0 {
		return fmt.Errorf("%q is not one of %s", value, strings.Join(unifiedNames, ", "))
	}
	*u = Unified(i)
	return nil
}

// Default returns the settings that hold where no file says otherwise.
func Default() Settings {
	return Settings{KeepBlobs: true, BootTries: 3, MinFreeSpace: disk.DefaultReserve}
}

// Dirs lists the directories whose *.toml files are read, in order:
// $SHEAF_CONFIG_DIRS, separated by colons, or else the system's.
func Dirs() []string {
	if dirs, ok := os.LookupEnv("SHEAF_CONFIG_DIRS"); ok {
		return filepath.SplitList(dirs)
	}
	return []string{"/usr/lib/sheaf", "/etc/sheaf"}
}

// Load reads the *.toml files of dirs by name, then the store's sheaf.toml.
// Later files win.
func Load(dirs []string, storeDir string) (Settings, error) {
	var files []string
	for _, dir := range dirs {
		entries, err := os.ReadDir(dir)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return Settings{}, fmt.Errorf("read settings: %w", err)
		}
		for _, entry := range entries {
			if name := entry.Name(); strings.HasSuffix(name, ".toml") && name[0] != '.' {
				files = append(files, filepath.Join(dir, name))
			}
		}
	}
	s := Default()
	for _, file := range append(files, filepath.Join(storeDir, storepath.Settings)) {
		if err := s.read(file); err != nil {
			return Settings{}, fmt.Errorf("read settings: %w", err)
		}
	}
	return s, nil
}

func (s *Settings) read(file string) error {
	raw, err := os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil
	} else if err != nil {
		return err
	}
	if err := text.DecodeTOML(raw, s); err != nil {
		return fmt.Errorf("%s: %w", file, err)
	}
	return nil
}

// DefaultStore is $SHEAF_STORE, else /var/lib/sheaf for root, else sheaf in the
// user's data directory.
func DefaultStore() (string, error) {
	if dir := os.Getenv("SHEAF_STORE"); dir != "" {
		return dir, nil
	}
	if os.Geteuid() == 0 {
		return "/var/lib/sheaf", nil
	}
	if dir := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "sheaf"), nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrNoStoreDir, err)
	}
	return filepath.Join(home, ".local", "share", "sheaf"), nil
}

// ErrNoStoreDir says that there is no default place for the store.
var ErrNoStoreDir = errors.New("find the store")

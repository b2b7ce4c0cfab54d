package view

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/storepath"
)

// markFile is where bootc records unified storage too. The key "views" is ours.
const (
	markFile    = storepath.Pool + "/bootc.json"
	markVersion = 1
)

// Mark says whether a store is unified, and which views it keeps.
type Mark struct {
	Unified settings.Unified
	Views   []Name
}

// On reports whether unified storage is on.
func (m Mark) On() bool { return m.Unified != settings.UnifiedDisabled }

// DefaultNames lists the views that a store keeps unless others are chosen.
func DefaultNames() []Name { return []Name{Composefs, Podman, OSTree} }

type markJSON struct {
	Version int    `json:"version"`
	Unified string `json:"unified"`
	Views   []Name `json:"views"`
}

// ErrBadMark says that bootc.json cannot be understood.
var ErrBadMark = errors.New("run `sheaf unify` to write it again")

// ReadMark reads a store's mark. A store without one is not unified.
func ReadMark(s *store.Store) (Mark, error) {
	raw, err := os.ReadFile(s.Path(markFile))
	if errors.Is(err, fs.ErrNotExist) {
		return Mark{}, nil
	} else if err != nil {
		return Mark{}, err
	}
	m, err := parseMark(raw)
	if err != nil {
		return Mark{}, fmt.Errorf("read %s: %w", s.Path(markFile), err)
	}
	return m, nil
}

func parseMark(raw []byte) (m Mark, err error) {
	stored := markJSON{Views: DefaultNames()}
	err = json.Unmarshal(text.Normalize(raw), &stored)
	if stored.Version > markVersion {
		return m, fmt.Errorf("it has version %d, and this sheaf reads up to %d; upgrade sheaf", stored.Version, markVersion)
	}
	if err == nil {
		err = m.Unified.UnmarshalText([]byte(stored.Unified))
	}
	if err == nil && m.On() {
		m.Views, err = ParseNames(stored.Views)
	}
	if err != nil {
		return Mark{}, fmt.Errorf("%w; %w", err, ErrBadMark)
	}
	return m, nil
}

func (m Mark) write(s *store.Store) error {
	raw, err := json.Marshal(markJSON{markVersion, m.Unified.String(), m.Views})
	if err != nil {
		return err
	}
	return disk.WriteFile(s.Path(markFile), append(raw, '\n'), 0o644)
}

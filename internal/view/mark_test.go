package view

import (
	"errors"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestParseMark(t *testing.T) {
	for text, want := range map[string]Mark{
		"\ufeff{\"version\":1,\r\n\"unified\":\"enabled\"}":                  {settings.UnifiedEnabled, DefaultNames()},
		`{"version":1,"unified":"enabled-with-copy","views":["disk"],"x":1}`: {settings.UnifiedWithCopy, []Name{Composefs, Disk}},
		`{"version":1,"unified":"disabled"}`:                                 {},
	} {
		if got, err := parseMark([]byte(text)); err != nil || got.Unified != want.Unified || !slices.Equal(got.Views, want.Views) {
			t.Errorf("%q gives %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "{}", `{"version":1,"unified":"enabled","views":["tape"]}`} {
		if m, err := parseMark([]byte(text)); !errors.Is(err, ErrBadMark) || m.On() {
			t.Errorf("%q gives %+v, %v", text, m, err)
		}
	}
	// One from a newer sheaf must not be written over.
	_, err := parseMark([]byte(`{"version":2,"unified":{}}`))
	if testkit.WantError(t, err, "upgrade sheaf"); errors.Is(err, ErrBadMark) {
		t.Error("a newer mark counts as damaged")
	}
}

func FuzzParseMark(f *testing.F) {
	f.Add([]byte(`{"version":1,"unified":"enabled","views":["podman"]}`))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if m, _ := parseMark(raw); m.On() != slices.Contains(m.Views, Composefs) {
			t.Fatalf("%q gives %+v", raw, m)
		}
	})
}

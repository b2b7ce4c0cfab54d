package guest

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestParseCmdline(t *testing.T) {
	for line, want := range map[bls.Cmdline]Cmdline{
		"ro a=1 a=2=3\n":   {"ro": "", "a": "2=3"},
		`init="/a b" x`:    {"init": "/a b", "x": ""},
		`a="open ended`:    {"a": "open ended"},
		"a -- init=/other": {"a": ""},
	} {
		if got := ParseCmdline(line); !maps.Equal(got, want) {
			t.Errorf("%q gave %q, want %q", line, got, want)
		}
	}
}

func TestOnlyAMarkedDiskIsFresh(t *testing.T) {
	check := func(mark, magic string, size int) (bool, error) {
		head := make([]byte, 4096)
		copy(head[1024:], mark)
		copy(head[1080:], magic)
		path := filepath.Join(t.TempDir(), "disk")
		testkit.Check(t, os.WriteFile(path, head[:size], 0o600))
		return isFresh(path)
	}
	if fresh, err := check("SHED-FRESH-UPPER", "", 4096); !fresh || err != nil {
		t.Errorf("a marked disk: %v, %v", fresh, err)
	}
	if fresh, err := check("SHED-FRESH-UPPER", "\x53\xef", 4096); fresh || err != nil {
		t.Errorf("an ext4 disk that also has the mark: %v, %v", fresh, err)
	}
	_, err := check("", "", 4096)
	testkit.WantError(t, err, "neither")
	_, err = check("SHED-FRESH-UPPER", "", 1050)
	testkit.WantError(t, err, "EOF")
}

// A plain `go install ./cmd/...` has cgo on, and links dynamically as soon as
// one package uses it.
func TestInitNeedsNoCgo(t *testing.T) {
	t.Setenv("CGO_ENABLED", "1")
	if deps := testkit.Run(t, "go", "list", "-deps", "../../cmd/sheaf-init"); slices.Contains(strings.Fields(deps), "runtime/cgo") {
		t.Errorf("sheaf-init would not be static; it imports:\n%s", deps)
	}
}

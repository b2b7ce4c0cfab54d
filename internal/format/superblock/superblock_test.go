package superblock

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

func TestReadsWhatMkfsWrites(t *testing.T) {
	const uuid = "0123abcd-4567-89ef-a1b2-c3d4e5f60718"
	for command, want := range map[string]Identity{
		"mkfs.ext4 -q -L my-root -U " + uuid:      {"ext4", uuid, "my-root"},
		"mkfs.xfs -q -L my-root -m uuid=" + uuid:  {"xfs", uuid, "my-root"},
		"mkfs.btrfs -q -L my-root -U " + uuid:     {"btrfs", uuid, "my-root"},
		"mkfs.vfat -F 32 -n MY-BOOT -i 12ab34cd":  {"vfat", "12AB-34CD", "MY-BOOT"},
		"mkfs.vfat -F 16 -n MY-BOOT2 -i 00ab34cd": {"vfat", "00AB-34CD", "MY-BOOT2"},
	} {
		words := strings.Fields(command)
		t.Run(words[0], func(t *testing.T) {
			testkit.Need(t, words[0])
			device := filepath.Join(t.TempDir(), "device")
			testkit.Check(t, errors.Join(os.WriteFile(device, nil, 0o600), os.Truncate(device, 320<<20)))
			if _, err := IdentifyPath(device); !errors.Is(err, ErrUnknown) {
				t.Errorf("an empty device: %v", err)
			}
			testkit.Run(t, words[0], append(words[1:], device)...)
			if got, err := IdentifyPath(device); got != want {
				t.Errorf("got %v, %v, want %v", got, err, want)
			}
		})
	}
}

func FuzzIdentify(f *testing.F) {
	f.Add([]byte("XFSB"))
	f.Add(append(make([]byte, 54), "FAT16"...))
	f.Fuzz(func(t *testing.T, device []byte) {
		id, err := Identify(bytes.NewReader(device))
		if err == nil && strings.Trim(id.UUID, "0123456789abcdefABCDEF-") != "" {
			t.Errorf("the UUID %q would not be safe in fstab", id.UUID)
		}
	})
}

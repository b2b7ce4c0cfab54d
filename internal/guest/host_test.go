package guest

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/testkit"
)

func TestFindDevice(t *testing.T) {
	dir := t.TempDir()
	devices := []string{dir + "/missing"}
	for name, id := range map[string]string{"a": "\xaa", "b": "\xbb", "mirror": "\xbb"} {
		superblock := make([]byte, 512)
		copy(superblock, "XFSB")
		copy(superblock[32:], id)
		copy(superblock[108:], "label-"+name)
		devices = append(devices, filepath.Join(dir, name))
		testkit.Check(t, os.WriteFile(filepath.Join(dir, name), superblock, 0o600))
	}
	const rest = "000000-0000-0000-0000-000000000000"
	for spec, want := range map[string]string{"UUID=AA" + rest: "a", "LABEL=label-b": "b", dir + "/mirror": "mirror"} {
		if got, err := findDevice(spec, devices); got != filepath.Join(dir, want) {
			t.Errorf("%s is %q, %v", spec, got, err)
		}
	}
	for spec, want := range map[string]string{"UUID=bb" + rest: "are all", "LABEL=": "no device"} {
		_, err := findDevice(spec, devices)
		testkit.WantError(t, err, want)
	}
}

func TestSplitMountOptions(t *testing.T) {
	if flags, rest := splitMountOptions("ro,noatime,subvol=/root,,compress=zstd"); flags != unix.MS_NOATIME || rest != "subvol=/root,compress=zstd" {
		t.Errorf("got flags %#x and %q", flags, rest)
	}
}

package disk_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestAFileOverItsLimitIsRefusedAndNotCutShort(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	testkit.Check(t, os.WriteFile(path, []byte("12345"), 0o600))
	if data, err := disk.ReadFileAtMost(path, 5); err != nil || string(data) != "12345" {
		t.Errorf("at the limit: %q, %v", data, err)
	}
	_, err := disk.ReadFileAtMost(path, 4)
	testkit.WantError(t, err, path+" is larger than the limit of 4 bytes")
}

package host

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/format/superblock"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestAnImageThatCannotCheckFATIsWarnedOf(t *testing.T) {
	m := newMachine(t, 0)
	m.target.addBootPartition(superblock.Identity{Type: "vfat", UUID: "5EAF-0001"})
	testkit.Check(t, m.Install(m.ctx(), m.target, m.request(bootable("1"))))
	m.wantWarning("dosfstools")
	m.stage(m.request(bootable("2")))
	m.wantWarning("dosfstools")
	m.stage(m.request(bootable("3", testkit.File("usr/sbin/fsck.fat", "#!"), testkit.Symlink("usr/sbin/fsck.vfat", "fsck.fat"))))
	if strings.Contains(m.messages.String(), "dosfstools") {
		t.Errorf("an image that has it was warned of: %s", &m.messages)
	}
}

func TestAReadOnlyBootPartitionPointsToFsck(t *testing.T) {
	m := newMachine(t, 32<<20)
	m.install(bootable("1"))
	testkit.Run(t, "mount", "-o", "remount,ro", m.Boot)
	if _, err := m.Stage(m.ctx(), m.request(bootable("2"))); err == nil || !strings.Contains(err.Error(), "run fsck") {
		t.Errorf("staging says %v", err)
	}
}

func TestAStagedEntryThatFsckEmptiedIsNone(t *testing.T) {
	m := newMachine(t, 0)
	m.install(bootable("1"))
	m.stage(m.request(bootable("2")))
	path := filepath.Join(m.Boot, stagedDir, stagedName)
	testkit.Check(t, errors.Join(os.Truncate(path, 0), os.WriteFile(path+".next", []byte("half an ent"), 0o644)))
	m.wantVersions("1 - 1 -")
	m.update(bootable("2"))
	m.wantVersions("2 - 2 1")
}

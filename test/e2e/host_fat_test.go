//go:build e2e

package e2e

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/testkit"
)

// QEMU logs each write to the boot partition during four updates. They are replayed one
// by one, so every moment of a power cut is tried, though without booting.
func TestEveryWriteToFATLeavesItBootable(t *testing.T) {
	h, _ := newHostToCut(t)
	replay, log := h.esp+".replay", h.esp+".log"
	testkit.Run(t, "cp", "--sparse=always", h.esp, replay)
	testkit.Check(t, os.WriteFile(log, nil, 0o600))
	console := testkit.StartConsole(t, h.qemu(slices.Concat(flash(t, firmware, variables), []string{
		"-blockdev", "driver=blklogwrites,node-name=esp,log-super-update-interval=1,file.driver=file,file.filename=" + h.esp + ",log.driver=file,log.filename=" + log,
		"-device", "virtio-blk-pci,drive=esp,bootindex=0,request-merging=off",
	})...))
	console.Expect(busyboxReady)
	options := console.Run("grep vfat /proc/mounts")
	updates := []int{1, 2, 3, 1}
	for _, n := range updates {
		console.Run(fmt.Sprintf("sheaf -q host switch --keep-blobs=false oci:/var/opt/%d && sheaf -q host finalize", n))
	}
	wantOutput(t, console, "grep vfat /proc/mounts", options)
	console.Send("poweroff -nf")
	console.Wait()

	disk, err := os.OpenFile(replay, os.O_WRONLY, 0)
	testkit.Check(t, err)
	defer disk.Close()
	menu, changes := bootMenu(t, replay), 0
	// Until a flush, a disk may keep writes in its cache, and lose any of them.
	cached, menuCached := 0, false
	writes := loggedWrites(t, log)
	for i, w := range writes {
		if w.flush {
			cached, menuCached = 0, false
			continue
		}
		_, err := disk.WriteAt(w.data, w.offset)
		testkit.Check(t, err)
		if said, _ := exec.Command("fsck.vfat", "-n", replay).Output(); brokenDirectory.Match(said) {
			t.Fatalf("after write %d, the firmware would find no files:\n%s", i, said)
		}
		if now := bootMenu(t, replay); now != menu {
			// A few sectors are allowed: the sync that writes the menu also writes the times of directories.
			if menu, menuCached, changes = now, true, changes+1; cached > 4*sector {
				t.Errorf("write %d changes the menu while %d bytes may be in the disk's cache", i, cached)
			}
		}
		cached += len(w.data)
	}
	if changes != len(updates) || menuCached {
		t.Errorf("the menu changed %d times in %d updates, and the last may be only in the disk's cache: %v", changes, len(updates), menuCached)
	}
	t.Logf("replayed %d writes and flushes", len(writes))
}

// brokenDirectory matches fsck's words on a directory that the firmware reads.
var brokenDirectory = regexp.MustCompile(`(?mi)^/(EFI.*|loader|loader/entries)?\n +Contains a (free|bad) cluster`)

// bootMenu describes the entries on a FAT image and the files that they name, as mtools reads them.
func bootMenu(t *testing.T, image string) string {
	read := func(path string) string { return testkit.Run(t, "mtype", "-i", image, "::"+path) }
	menu := read("/loader/entries/*.conf")
	for _, line := range strings.Split(menu, "\n") {
		if key, path, _ := strings.Cut(line, " "); key == "linux" || key == "initrd" {
			menu += digest.FromString(read(path)).String()
		}
	}
	return menu
}

const sector = 512

type loggedWrite struct {
	flush  bool
	offset int64
	data   []byte
}

// loggedWrites reads a log in the format of Linux's dm-log-writes. Each header takes a sector.
func loggedWrites(t *testing.T, path string) (writes []loggedWrite) {
	raw, err := os.ReadFile(path)
	testkit.Check(t, err)
	log := bytes.NewBuffer(raw)
	word := func(header []byte, i int) int64 { return int64(binary.LittleEndian.Uint64(header[8*i:])) }
	for range word(log.Next(sector), 2) {
		header := log.Next(sector)
		writes = append(writes, loggedWrite{word(header, 2)&1 != 0, word(header, 0) * sector, log.Next(int(word(header, 1)) * sector)})
	}
	return writes
}

// Package superblock owns telling which filesystem a block device holds, as
// blkid does, for the kinds that a host's root or boot partition may have.
package superblock

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
)

// ErrUnknown says that a device holds none of the filesystems known here.
var ErrUnknown = errors.New("it holds no ext4, XFS, btrfs or FAT filesystem")

// Identity names a filesystem.
type Identity struct {
	Type        string // as mount(2) takes it
	UUID, Label string
}

// span is a field of a superblock, by its place on the device.
type span struct{ at, size int }

func (s span) in(head []byte) []byte { return head[s.at:][:s.size] }

// headSize is all that is read: up to the end of btrfs's superblock.
const headSize = 68 << 10

var kinds = []struct {
	name        string
	magicAt     int
	magic       string
	uuid, label span
}{
	{"xfs", 0, "XFSB", span{32, 16}, span{108, 12}},
	{"btrfs", 65600, "_BHRfS_M", span{65568, 16}, span{65835, 256}},
	{"vfat", 82, "FAT32   ", span{67, 4}, span{71, 11}},
	{"vfat", 54, "FAT1", span{39, 4}, span{43, 11}},
	// Last, since two bytes of magic may turn up in another's data. The same
	// driver mounts ext2 and ext3.
	{"ext4", 1080, "\x53\xef", span{1128, 16}, span{1144, 16}},
}

// Identify reads the superblock on a device.
func Identify(device io.ReaderAt) (Identity, error) {
	head := make([]byte, headSize)
	if _, err := device.ReadAt(head, 0); err != nil && !errors.Is(err, io.EOF) {
		return Identity{}, err
	}
	for _, kind := range kinds {
		if bytes.HasPrefix(head[kind.magicAt:], []byte(kind.magic)) {
			label, _, _ := bytes.Cut(kind.label.in(head), []byte{0})
			return Identity{kind.name, formatUUID(kind.uuid.in(head)), string(bytes.TrimRight(label, " "))}, nil
		}
	}
	return Identity{}, ErrUnknown
}

// IdentifyPath is Identify for the device at path.
func IdentifyPath(path string) (Identity, error) {
	device, err := os.Open(path)
	if err != nil {
		return Identity{}, err
	}
	defer device.Close()
	return Identify(device)
}

func formatUUID(b []byte) string {
	if len(b) == 4 { // FAT's serial number
		return fmt.Sprintf("%02X%02X-%02X%02X", b[3], b[2], b[1], b[0])
	}
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}

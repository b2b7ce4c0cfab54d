package drive

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
)

// Filesystem is the type of a root filesystem.
type Filesystem string

// Filesystems lists the types that a root may have, the usual one first.
func Filesystems() []Filesystem { return []Filesystem{"ext4", "xfs", "btrfs"} }

// rootLabel is how a unified kernel image, which cannot know a UUID, finds its root.
const rootLabel = "root"

// formatArgs overwrite what a used disk may have in the partition's place.
// fs-verity needs blocks of a page's size, which a small ext4 would not get.
var formatArgs = map[Filesystem][]string{"ext4": {"-F", "-b", "4096", "-O", "verity"}, "xfs": {"-f"}, "btrfs": {"-f"}}

// The partition types of the Discoverable Partitions Specification.
const (
	biosBootType = "21686148-6449-6E6F-744E-656564454649"
	espType      = "C12A7328-F81F-11D2-BA4B-00A0C93EC93B"
)

// architectures has, for each that boots by UEFI, the name in the file names of
// EFI programs and the type of a root partition.
var architectures = map[string]struct{ efi, rootType string }{
	"amd64":   {"x64", "4F68BCE3-E8CD-4DB1-96E7-FBCAF984B709"},
	"arm64":   {"aa64", "B921B045-1DF0-41C3-AF44-4C6F280D3FAE"},
	"riscv64": {"riscv64", "72EC70A6-CF74-40E6-BD49-4BDA08E8F224"},
}

// packages says where each program comes from.
var packages = map[string]string{
	"sfdisk": "fdisk or util-linux", "partx": "util-linux", "mkfs.fat": "dosfstools", "mcopy": "mtools",
	"mkfs.ext4": "e2fsprogs", "mkfs.xfs": "xfsprogs", "mkfs.btrfs": "btrfs-progs",
}

func checkTools(kind Filesystem) error {
	if !slices.Contains(Filesystems(), kind) {
		return fmt.Errorf("a root filesystem cannot be of type %q", kind)
	}
	var missing []string
	for _, program := range []string{"sfdisk", "partx", "mkfs.fat", "mcopy", "mkfs." + string(kind)} {
		if _, err := exec.LookPath(program); err != nil {
			missing = append(missing, fmt.Sprintf("%s (from %s)", program, packages[program]))
		}
	}
	if len(missing) > 0 {
		return fmt.Errorf("this machine lacks %s", strings.Join(missing, ", "))
	}
	return nil
}

// run returns an error with what the program printed.
func run(ctx context.Context, cmd *exec.Cmd) error {
	output, err := cmd.CombinedOutput()
	if err == nil || ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return fmt.Errorf("%s: %w: %.600q", filepath.Base(cmd.Path), err, bytes.Join(bytes.Fields(output), []byte(" ")))
}

// soon reports whether try succeeds within a few seconds.
func soon(try func() bool) bool {
	for deadline := time.Now().Add(3 * time.Second); !try(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// espSize is an eighth of the disk, up to room for several large initramfs.
func espSize(size int64) int64 { return min(max(size/8, 64*mib), 1024*mib) &^ (mib - 1) }

// partition writes the table, and finds the devices of the ESP and the root. The
// root is last, so that it can grow.
func (d *Drive) partition(ctx context.Context) error {
	var rows []string
	if d.architecture == "amd64" { // for GRUB, which is chosen only once the image is on the disk
		rows = append(rows, "size=1MiB, name=BIOS-BOOT, type="+biosBootType)
	}
	rows = append(rows,
		fmt.Sprintf("size=%dMiB, name=EFI-SYSTEM, type=%s", espSize(d.target.size)/mib, espType),
		"name="+rootLabel+", type="+architectures[d.architecture].rootType)
	name := d.device.Name()
	sfdisk := exec.CommandContext(ctx, "sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", "--wipe-partitions=always", name)
	sfdisk.Stdin = strings.NewReader("label: gpt\n" + strings.Join(rows, "\n") + "\n")
	if err := run(ctx, sfdisk); err != nil {
		return err
	}
	// Asking the kernel to read the table would fail where it has no parser for GPT.
	if err := run(ctx, exec.CommandContext(ctx, "partx", "--add", name)); err != nil {
		return err
	}
	var noESP, noRoot error
	d.espDevice, noESP = d.partitionDevice(len(rows) - 1)
	d.rootDevice, noRoot = d.partitionDevice(len(rows))
	return cmp.Or(noESP, noRoot)
}

// partitions returns the names of those that the kernel knows, by their numbers.
func (d *Drive) partitions() map[int]string {
	names := map[int]string{}
	sysfs, _ := sysfsDir(d.device)
	files, _ := filepath.Glob(sysfs + "/*/partition")
	for _, file := range files {
		text, _ := os.ReadFile(file)
		number, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		names[number] = strings.ReplaceAll(filepath.Base(filepath.Dir(file)), "!", "/")
	}
	return names
}

func (d *Drive) partitionDevice(number int) (string, error) {
	name := d.partitions()[number]
	if name == "" || !soon(func() bool { return disk.Exists("/dev/" + name) }) {
		return "", fmt.Errorf("partition %d did not appear in /dev; a container needs the machine's /dev", number)
	}
	return "/dev/" + name, nil
}

// erase makes the disk blank, and has the kernel forget its partitions.
func (d *Drive) erase(ctx context.Context) error {
	// The kernel refuses this for one that is open, so it comes before any loss.
	if len(d.partitions()) > 0 {
		var err error
		if !soon(func() bool {
			err = run(ctx, exec.CommandContext(ctx, "partx", "--delete", d.device.Name()))
			return err == nil
		}) {
			return fmt.Errorf("%w: %w", ErrInUse, err)
		}
	}
	zeros := make([]byte, signatureSpan)
	_, head := d.device.WriteAt(zeros, 0)
	_, tail := d.device.WriteAt(zeros, d.target.size-signatureSpan)
	return errors.Join(head, tail, d.device.Sync())
}

func (d *Drive) format(ctx context.Context, kind Filesystem) error {
	fat := []string{"-n", "EFI-SYSTEM", d.espDevice}
	if espSize(d.target.size) > 260*mib { // less has too few clusters for FAT32 with large sectors
		fat = append([]string{"-F", "32"}, fat...)
	}
	if err := run(ctx, exec.CommandContext(ctx, "mkfs.fat", fat...)); err != nil {
		return err
	}
	return run(ctx, exec.CommandContext(ctx, "mkfs."+string(kind), slices.Concat(formatArgs[kind], []string{"-q", "-L", rootLabel, d.rootDevice})...))
}

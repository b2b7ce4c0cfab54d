package disk

import (
	"cmp"
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Extent is a run of a file's blocks on the device.
type Extent struct {
	Start, Length uint64
	// Shared says that another file, or a snapshot, has the same blocks.
	Shared bool
}

// The kernel's FIEMAP interface.
const (
	fiemapIoctl  = 0xc020660b
	extentLast   = 0x1
	extentNoHome = 0x2 | 0x100 // not allocated yet, or packed with metadata
	extentShared = 0x2000
)

type fiemap struct {
	start, length           uint64
	flags, mapped, count, _ uint32
	extents                 [32]struct {
		logical, physical, length uint64
		_                         [2]uint64
		flags                     uint32
		_                         [3]uint32
	}
}

// Extents maps a file. It fails on filesystems that do not tell.
func Extents(f *os.File) (extents []Extent, err error) {
	m := fiemap{}
	for {
		m.length, m.count = ^uint64(0)-m.start, uint32(len(m.extents))
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), fiemapIoctl, uintptr(unsafe.Pointer(&m))); errno != 0 {
			return nil, pathError("map extents of", f.Name(), errno)
		}
		for _, e := range m.extents[:m.mapped] {
			extents = append(extents, Extent{e.physical, e.length, e.flags&extentShared != 0 && e.flags&extentNoHome == 0})
			m.start = e.logical + e.length
		}
		if m.mapped == 0 || m.extents[m.mapped-1].flags&extentLast != 0 {
			return extents, nil
		}
	}
}

// Footprint is the space that some files take.
type Footprint struct {
	// Apparent is what they would take if none shared blocks, as du counts.
	Apparent int64
	// Real leaves out the blocks that have been counted already.
	Real int64
	// Own leaves out all blocks that other files share: removing the files frees this much.
	Own int64
}

// Meter measures trees one after another, and counts each block once, for the
// first that has it. The zero value is ready for use.
type Meter struct {
	seen   map[[2]uint64]bool  // directories and files with several names, by device and inode
	shared map[uint64][]Extent // by device; sorted and disjoint between calls
	total  int64               // of those
}

// Measure walks the tree at root, which may be changing or missing. It enters
// neither mounts nor directories that it has measured before.
func (m *Meter) Measure(ctx context.Context, root string) (fp Footprint, err error) {
	if m.seen == nil {
		m.seen, m.shared = map[[2]uint64]bool{}, map[uint64][]Extent{}
	}
	var device uint64
	top := root + "/" // so that a link to a directory is followed
	err = filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = entry.Info()
		}
		if err != nil {
			return nil //nolint:nilerr // it is gone, or not ours to see
		}
		st, _ := info.Sys().(*syscall.Stat_t)
		if path == top {
			device = st.Dev
		}
		if id := [2]uint64{st.Dev, st.Ino}; entry.IsDir() && (m.seen[id] || st.Dev != device) {
			return filepath.SkipDir
		} else if m.seen[id] {
			return nil
		} else if entry.IsDir() || st.Nlink > 1 {
			m.seen[id] = true
		}
		size := Usage(info)
		fp.Apparent += size
		if fp.Real += size; entry.Type().IsRegular() && size > 0 {
			fp.Real -= min(size, m.noteShared(path, st.Dev))
		}
		return context.Cause(ctx)
	})
	fp.Own = fp.Real
	before := m.total
	m.merge()
	fp.Real += m.total - before
	return fp, err
}

// noteShared sets a file's shared extents aside, and returns their size.
func (m *Meter) noteShared(path string, device uint64) (size int64) {
	f, err := openUnpolled(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return 0
	}
	defer f.Close()
	extents, _ := Extents(f)
	for _, e := range extents {
		if e.Shared {
			m.shared[device] = append(m.shared[device], e)
			size += int64(e.Length)
		}
	}
	return size
}

func (m *Meter) merge() {
	m.total = 0
	for device, extents := range m.shared {
		slices.SortFunc(extents, func(a, b Extent) int { return cmp.Compare(a.Start, b.Start) })
		merged := extents[:1]
		for _, e := range extents[1:] {
			if last := &merged[len(merged)-1]; e.Start <= last.Start+last.Length {
				last.Length = max(last.Length, e.Start+e.Length-last.Start)
			} else {
				merged = append(merged, e)
			}
		}
		for _, e := range merged {
			m.total += int64(e.Length)
		}
		m.shared[device] = merged
	}
}

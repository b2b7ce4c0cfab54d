package main

import (
	"fmt"
	"path/filepath"
	"time"
)

func init() { suites["vm"] = benchVM }

// benchVM creates VMs of host-13 on XFS, beside making its disk with mkfs.erofs.
func benchVM(b *B) {
	b.Need("mkfs.erofs", "mkfs.ext4")
	rootfs, fs := b.Rootfs("host-13"), b.XFS(8<<30)
	names := 0
	name := func() string {
		names++
		return fmt.Sprint("n", names)
	}
	// measure is the median run of fn, and what the last one added to the filesystem.
	measure := func(prepare func(), fn func() Sample) (s Sample, size int64) {
		s = b.Median(func() Sample {
			prepare()
			before := b.Used(fs)
			run := fn()
			size = b.Used(fs) - before
			return run
		})
		return s, size
	}

	mkfs := func() Sample {
		return b.RunSynced(fs, "mkfs.erofs", "--quiet", "-zlz4", filepath.Join(fs, name()), rootfs)
	}
	mkfs() // brings the tree into the page cache, as loading does the pool
	peer, peerSize := measure(func() {}, mkfs)

	var store, vm string
	create := func(flags ...string) func() Sample {
		return func() Sample {
			vm = name()
			return b.RunSheaf(store, append([]string{"vm", "create", vm, "--network", "none"}, flags...)...)
		}
	}
	first, firstSize := measure(func() {
		store = filepath.Join(fs, name())
		b.RunSheaf(store, "load", "--keep-blobs=false", "-i", b.Archive("host-13"), "-t", "os")
	}, create("--image", "os"))
	b.CompareTime("First VM of host-13, on XFS", first.Wall, "mkfs.erofs -zlz4, sync", peer.Wall, 0.5)
	b.CompareSize("Its disk space", firstSize, "mkfs.erofs -zlz4", peerSize, 0.2)

	later, laterSize := measure(func() {}, create("--image", "os"))
	b.LimitTime("Each later VM", later.Wall, 300*time.Millisecond)
	b.LimitSize("Its disk space", laterSize, 5e6)

	b.RunSheaf(store, "vm", "snapshot", "create", vm, "saved")
	clone, cloneSize := measure(func() {}, create("--from-snapshot", "saved"))
	b.LimitTime("A clone of a snapshot", clone.Wall, 0)
	b.LimitSize("Its disk space", cloneSize, 0)
}

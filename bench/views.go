package main

import (
	"crypto/sha256"
	"os"
	"path/filepath"
	"strings"
)

func init() { suites["views"] = benchViews }

// benchViews stores host-13 for composefs, podman, ostree and VMs on XFS: with
// sheaf, and with the four programs that it stands in for.
func benchViews(b *B) {
	b.Need("skopeo", "mkcomposefs", "ostree", "mkfs.erofs")
	archive, rootfs, fs := b.Archive("host-13"), b.Rootfs("host-13"), b.XFS(12<<30)
	b.Run("cksum", archive) // into the page cache, as the copy below brings the tree

	// grown runs fn in a new directory, and returns by how much the filesystem grew.
	grown := func(fn func(dir string)) int64 {
		before := b.Used(fs)
		dir, err := os.MkdirTemp(fs, "")
		b.Check(err)
		fn(dir)
		return b.Used(fs) - before
	}
	plain := grown(func(dir string) { b.Run("cp", "-a", rootfs, dir) })

	var peers, ours Sample
	var peersSize, ourSize int64
	peers = b.Median(func() (s Sample) {
		peersSize = grown(func(dir string) { s = storeSeparately(b, archive, rootfs, dir) })
		return s
	})
	var store string
	ours = b.Median(func() (s Sample) {
		ourSize = grown(func(dir string) {
			store = dir
			s = b.RunSheaf(store, "unify", "--views", "podman,ostree,disk").Then(b.RunSheaf(store, "pull", "--keep-blobs=false", "oci-archive:"+archive))
		})
		return s
	})
	const four = "skopeo, mkcomposefs, ostree, mkfs.erofs"
	b.CompareSize("host-13 in all four views, on XFS", ourSize, "one plain copy", plain, 1.15)
	b.CompareSize("The same", ourSize, four, peersSize, 0)
	b.CompareTime("Pull and all four views, durable", ours.Wall, four+", sync", peers.Wall, 0.4)
	b.LimitSize("Pull and all four views: peak RSS", ours.RSS, 300e6)
	compacted := grown(func(dir string) {
		b.RunSheaf(dir, "unify", "--views", "podman,ostree,disk")
		b.RunSheaf(dir, "pull", "oci-archive:"+archive, "-t", "os")
		b.LimitTime("compact of host-13", b.RunSheaf(dir, "compact").Wall, 0)
		if pushed := b.RunSheaf(dir, "push", "--json", "os", "oci:"+b.TempDir()).Stdout; !strings.Contains(pushed, `"digest_changed": false`) {
			b.Fatalf("the compacted image left the store with another digest: %s", pushed)
		}
	})
	b.CompareSize("host-13 in all four views, compacted, and still pushed byte for byte", compacted, "one plain copy", plain, 1.12)
	b.LimitTime("sync with nothing to do", b.Median(func() Sample { return b.RunSheaf(store, "sync") }).Wall, 0)
	b.LimitTime("fsck of the pool and all four views", b.RunSheaf(store, "fsck").Wall, 0)

	before := b.Used(fs)
	b.RunSheaf(store, "pull", "--keep-blobs=false", "oci-archive:"+b.Archive("host-13-updated"))
	b.CompareSize("host-13-updated added to those views", b.Used(fs)-before, "its changed files", changedBytes(b, rootfs, b.Rootfs("host-13-updated")), 0)
}

func storeSeparately(b *B, archive, rootfs, dir string) Sample {
	repo := "--repo=" + filepath.Join(dir, "repo")
	b.Run("ostree", "init", repo, "--mode=bare")
	// ostree cannot store the devices in /dev.
	skip := filepath.Join(dir, "skip")
	b.Check(os.WriteFile(skip, []byte("/dev\n"), 0o600))
	return b.SkopeoCopy(archive, dir).
		Then(b.RunSynced(dir, "mkcomposefs", "--digest-store="+filepath.Join(dir, "objects"), rootfs, filepath.Join(dir, "image.cfs"))).
		Then(b.RunSynced(dir, "ostree", "commit", repo, "--branch=os", "--skip-list="+skip, rootfs)).
		Then(b.RunSynced(dir, "mkfs.erofs", "--quiet", "-zlz4", filepath.Join(dir, "image.erofs"), rootfs))
}

// changedBytes adds up the blocks of the distinct files in updated whose content old lacks.
func changedBytes(b *B, old, updated string) (total int64) {
	seen := map[[sha256.Size]byte]bool{}
	for _, root := range []string{old, updated} {
		b.Check(filepath.WalkDir(root, func(path string, entry os.DirEntry, err error) error {
			if err != nil || !entry.Type().IsRegular() {
				return err
			}
			data, err := os.ReadFile(path)
			sum := sha256.Sum256(data)
			if root == updated && !seen[sum] {
				total += int64(len(data)+4095) &^ 4095
			}
			seen[sum] = true
			return err
		}))
	}
	return total
}

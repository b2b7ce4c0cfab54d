package testkit

import (
	"archive/tar"
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

// NetRaw is a value of security.capability: cap_net_raw=ep.
const NetRaw = "\x01\x00\x00\x02\x00\x20\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"

// Assorted is a layer with a file of every kind, and sizes on both sides of
// what is kept inline and of a block. It has no /usr.
func Assorted() []Entry {
	return []Entry{
		Dir("a").Xattr("user.dir", "1"), Dir("a/private").Perm(0o700).Owner(1<<22, 7),
		File("a/empty", ""), File("a/inline", Noise(1, 64)), File("a/small", Noise(2, 65)).Xattr("user.k", "\x00\xff"),
		File("a/block", Noise(3, 4096)), File("a/spilled", Noise(4, 8191)), File("a/private/secret", Noise(5, 300_000)).Perm(0),
		File("a/twin", Noise(3, 4096)).Owner(5, 5), File("a/zeros", make([]byte, 1<<20+1)),
		File("ping", Noise(6, 5000)).Perm(0o4755).Xattr("security.capability", NetRaw),
		File("not \xff text\n", "name"), Hardlink("link", "a/small"), Symlink("symlink", "../nowhere"),
		Special("null", tar.TypeChar, 1, 3), Special("disk", tar.TypeBlock, 259, 70000), Special("fifo", tar.TypeFifo, 0, 0),
	}
}

// Extracted describes what GNU tar makes of a layer. It takes root.
func Extracted(t testing.TB, entries ...Entry) Description {
	t.Helper()
	NeedRoot(t)
	Need(t, "tar")
	layer, dir := filepath.Join(t.TempDir(), "layer"), t.TempDir()
	Check(t, os.Chmod(dir, 0o755))
	Check(t, os.WriteFile(layer, Tar(entries...), 0o600))
	Run(t, "tar", "-xpf", layer, "-C", dir, "--numeric-owner", "--xattrs", "--xattrs-include=*")
	return Describe(t, dir)
}

// NeedEROFS skips the test unless it can mount EROFS from a loop device.
func NeedEROFS(t testing.TB) {
	t.Helper()
	NeedRoot(t)
	built, _ := os.ReadFile("/proc/filesystems")
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	modules, _ := filepath.Glob("/lib/modules/" + string(bytes.TrimSpace(release)) + "/kernel/fs/erofs")
	if _, err := os.Stat("/dev/loop-control"); err != nil || (!bytes.Contains(built, []byte("erofs")) && modules == nil) {
		t.Skip("this machine has no EROFS or no loop devices")
	}
}

// MountEROFS mounts an image until the test ends, and returns where.
func MountEROFS(t testing.TB, image string) string {
	t.Helper()
	NeedEROFS(t)
	dir := t.TempDir()
	Run(t, "mount", "-t", "erofs", "-o", "ro,loop,nodev,nosuid", image, dir)
	t.Cleanup(func() { Run(t, "umount", dir) })
	return dir
}

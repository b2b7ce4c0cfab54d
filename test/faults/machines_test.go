package faults

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

func TestEightProcessesRace(t *testing.T) {
	t.Parallel()
	rounds := 5
	if *full {
		rounds = 150
	}
	w := newWorld(t)
	w.must("pull ./1.tar -t os:1")
	w.must(unifyCommand())
	var racers sync.WaitGroup
	for racer := range uint64(8) {
		racers.Go(func() {
			random := rand.New(rand.NewPCG(racer, 0))
			for range rounds {
				// Names end in their version, so whatever one names at the end can be checked.
				n := 2 + random.IntN(2)
				commands := []string{"pull ./N.tar -t os:N", "delta import N.delta -t os:N", "tag os:N copy:N", "rm os:N", "rm copy:N", "prune", "prune --blobs", "sync", "compact", "pull --exact REGISTRY/os:2 -t os:2"}
				command := strings.ReplaceAll(commands[random.IntN(len(commands))], "N", fmt.Sprint(n))
				o := w.try(command)
				if lostName := strings.Contains(o.stderr, "not in the store") && (command[0] == 't' || command[0] == 'r'); o.code != 0 && !lostName {
					t.Errorf("%s: status %d: %s", command, o.code, o.stderr)
				}
			}
			if o := w.try(fmt.Sprintf("pull ./%d.tar -t racer%d:%[1]d", 2+racer%2, racer)); o.code != 0 {
				t.Errorf("the last pull: %s", o.stderr)
			}
		})
	}
	racers.Wait()
	w.wantWhole()
	list := w.must("ls")
	for _, line := range strings.Split(strings.TrimSpace(list), "\n")[1:] {
		name := strings.Fields(line)[0]
		if _, n, named := strings.Cut(name, ":"); named && w.must("inspect --raw", name) != w.must("inspect --raw", "./"+n+".tar") {
			t.Errorf("%s names another image", name)
		}
	}
	if strings.Count(list, "racer") != 8 {
		t.Errorf("a name was lost:\n%s", list)
	}
}

// fill writes to dir until not a byte more fits, even for root.
func fill(t *testing.T, dir string) {
	for round, size := range []int{1 << 20, 64 << 10, 4096, 4096, 512} {
		if f, err := os.Create(fmt.Sprint(dir, "/filler", round)); err == nil {
			for chunk := tk.Noise(1, size); err == nil; {
				_, err = f.Write(chunk)
			}
			_ = f.Close()
			if !disk.IsFull(err) {
				t.Fatal(err)
			}
		}
		_ = disk.SyncFS(dir)
	}
}

func TestLongAFullDisk(t *testing.T) {
	t.Parallel()
	base := newWorld(t)
	big := tk.Image{Layers: [][]byte{tk.Tar(tk.File("usr/big", tk.Noise(7, 20<<20)))}, Compress: tk.Zstd}.Build()
	base.exports[big.Descriptor.Digest] = digest.FromString(base.must("export -o -", big.WriteArchive(t, base.dir+"/big.tar")))
	for kind, size := range map[string]int64{"ext4": 200 << 20, "xfs": 320 << 20, "btrfs": 320 << 20} {
		t.Run(kind, func(t *testing.T) {
			dir := tk.LoopFS(t, kind, size).Dir
			w := base.at(t, dir+"/store").inSession(t)
			tk.Check(t, os.MkdirAll(w.store, 0o755))
			tk.Check(t, os.WriteFile(w.store+"/sheaf.toml", []byte("min-free-space = '1MB'"), 0o644))
			w.must("pull ./1.tar -t os:1")
			w.must("pull ./big.tar -t big")
			w.must(unifyCommand())
			before := w.must("ls")
			fill(t, dir)

			for _, command := range []string{"pull ./2.tar -t os:2", "delta import 3.delta", "save big -o STORE/../out", "pull --exact REGISTRY/os:2", "copy REGISTRY/os:2 STORE/../out", "compact"} {
				if o := w.try(command); o.code != 1 || !strings.Contains(o.stderr, "no space left") || !strings.Contains(o.stderr, "prune") {
					t.Errorf("%s: status %d: %s", command, o.code, o.stderr)
				}
			}
			if w.wantWhole(); w.must("ls") != before || exists(dir, "out") {
				t.Fatal("a failed command left something")
			}
			w.must("rm big")
			fill(t, dir+"/store") // what rm let go of, too
			w.must("prune")
			w.must("pull ./2.tar -t os:2")
			w.wantWhole()
		})
	}
}

// mainJob is the commands that need no root.
var mainJob = []string{
	"pull ./1.tar.gz -t os:1", "delta create os:1 ./2.tar.gz STORE/a.delta", "delta create --dense ./1.tar ./3.tar STORE/b.delta",
	"delta apply --full STORE/a.delta STORE/2.tar", "delta import STORE/b.delta -t os:3", "pull STORE/2.tar -t dropped", "rm dropped",
	"diff os:1 ./2.tar.gz", "compact", "pull --exact REGISTRY/os:2", "copy REGISTRY/os:2 oci:STORE/copy", "delta estimate os:1 ./3.tar",
	"prune --blobs", "save os:3 -o STORE/3.tar", "export os:3 --format erofs -o STORE/3.erofs",
	"export ./2.tar --format composefs -o STORE/2.cfs", "unify --allow-copy --views ostree,disk", "prune", "df", "fsck", "unify --off",
}

func runMainJob(t *testing.T, w *world, m mishap) {
	tk.Run(t, "gzip", "--keep", w.dir+"/1.tar", w.dir+"/2.tar")
	for _, command := range mainJob {
		if o := w.run(m, command); o.code != 0 {
			t.Fatalf("%s: status %d: %s", command, o.code, o.stderr)
		}
	}
	w.wantContent()
}

func TestTinyTemporaryDirectories(t *testing.T) {
	tk.NeedRoot(t)
	w := newWorld(t)
	w.attr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	runMainJob(t, w, mishap{kind: tinyTmp})
}

var nobody = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}

func newWorldWithoutRoot(t *testing.T) *world {
	w := newWorld(t)
	if os.Geteuid() == 0 {
		tk.Run(t, "chown", "-R", "65534:65534", w.dir)
		w.attr = nobody
	}
	return w
}

func TestWithoutRoot(t *testing.T) {
	t.Parallel()
	w := newWorldWithoutRoot(t)
	runMainJob(t, w, mishap{kind: "none"})
}

func TestFsckTellsUnreadableFromDamaged(t *testing.T) {
	t.Parallel()
	w := newWorldWithoutRoot(t)
	w.must("pull ./1.tar -t os:1")
	w.must("unify --allow-copy --views ostree")
	for _, dir := range []string{"/composefs/objects", "/ostree/repo/objects"} {
		file := strings.TrimSpace(tk.Run(t, "find", w.store+dir, "-size", "40000c"))
		tk.Check(t, os.Chmod(file, 0))
		o := w.try("fsck")
		if o.code != 1 || !strings.Contains(o.stdout, "not checked: ") || strings.Contains(o.stdout, "damaged") || strings.Contains(o.stderr, "--repair") {
			t.Errorf("%s: status %d: %s%s", dir, o.code, o.stdout, o.stderr)
		}
		if o := w.try("fsck --json"); !strings.Contains(o.stdout, `"denied": true`) {
			t.Errorf("%s: the JSON is %s", dir, o.stdout)
		}
		tk.Check(t, os.Chmod(file, 0o644))
	}
	w.must("fsck")
}

func TestOtherUsersCannotReachAnImagesFiles(t *testing.T) {
	t.Parallel()
	tk.NeedRoot(t)
	w := newWorld(t)
	w.must("pull ./1.tar -t os:1")
	w.must(unifyCommand())
	w.must("vm create web --image os:1 --disk 16M")
	w.must("vm snapshot create web first")

	find := exec.Command("find", w.store, "-type", "f", "(", "-readable", "-o", "-executable", ")")
	find.SysProcAttr, find.Dir = nobody, "/"
	reachable, _ := find.Output() // it complains of the directories that keep it out
	if !strings.Contains(string(reachable), "sheaf.json") {
		t.Fatalf("the other user sees nothing at all: %s", reachable)
	}
	holders := 0
	tk.Check(t, filepath.Walk(w.store, func(path string, info fs.FileInfo, err error) error {
		if err != nil || !info.Mode().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		private := strings.Contains(string(data), secret[:40]) || info.Mode()&fs.ModeSetuid != 0 || strings.Contains(path, "/blobs/")
		if private {
			holders++
		}
		if private && strings.Contains(string(reachable), path+"\n") {
			t.Errorf("another user can use %s", path)
		}
		return err
	}))
	if holders < 5 {
		t.Fatalf("only %d files hold what is private", holders)
	}
}

func TestADeltaNamesWhatItLacks(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	old := version(1)
	for _, delta := range []string{"2.delta", "3.delta"} {
		w := w.at(t, w.store+delta)
		refused := func(want string) {
			t.Helper()
			unchanged := tk.Unchanged(t, w.store)
			if o := w.try("delta import", delta); o.code != 1 || !strings.Contains(o.stderr, want) {
				t.Errorf("%s: status %d: %s; want it to name %s", delta, o.code, o.stderr, want)
			}
			unchanged()
		}
		w.must("pull", tk.Image{Layers: [][]byte{tk.Tar(tk.File("other", "image"))}}.Build().WriteArchive(t, w.dir+"/other.tar"))
		refused(old.Descriptor.Digest.Encoded()[:12])
		w.must("pull ./1.tar")
		program := strings.TrimSpace(tk.Run(t, "find", w.store+"/composefs/objects", "-size", "40000c"))
		tk.Check(t, os.WriteFile(program, tk.Noise(5, 40_000), 0o644))
		refused("usr/bin/")
	}
}

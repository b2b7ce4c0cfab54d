package ostree_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/checkout"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/pull"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/testkit"
)

func (w *world) wantNoCheckout(r *repo.Repo, want ...string) {
	w.Helper()
	parent := w.fresh("parent")
	w.check(os.Mkdir(parent, 0o755))
	testkit.WantError(w, checkout.Run(w.Context(), r, branch, parent+"/out", checkout.Options{}), want...)
	if left, _ := os.ReadDir(parent); len(left) > 0 {
		w.Errorf("left behind: %v", left)
	}
}

func TestDamagedObjectsAreNamedAndCanBeReplaced(t *testing.T) {
	t.Parallel()
	eachMode(t, func(w *world, mode repo.Mode) {
		r := w.ourRepo(mode)
		head := w.commit(r, w.v1)
		for _, path := range []string{"/usr/bin/program", "/usr/lib"} {
			name := w.objectAt(r, path)
			w.flipBit(r.ObjectPath(name))
			w.wantNoCheckout(r, path, name.String(), "corrupt")
			for _, want := range []string{"corrupt", "missing"} {
				report, err := r.Fsck(w.Context(), true)
				if err != nil || len(report.Problems) != 1 || *report.Problems[0].Object != name ||
					!strings.Contains(report.Problems[0].Message, want) || !slices.Equal(report.Problems[0].Commits, []object.Checksum{head}) {
					w.Fatalf("%s is %s, and fsck says %+v, %v", name, want, report, err)
				}
			}
			w.wantNoCheckout(r, path, name.String(), "missing")
			w.ostreeFails(r, "partial", "fsck")
			_, err := commit.Create(w.Context(), r, commit.Options{Branch: branch, Parent: "none", Time: release}, commit.FromDir(w.v1))
			w.check(err)
			w.wantSound(r, branch, w.v1)
		}
	})
}

func TestEntriesCannotLeaveTheirDirectory(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	source := w.ourRepo(repo.Archive)
	w.commit(source, w.v1)
	_, good, err := source.ResolveCommit(branch)
	w.check(err)
	link := w.objectAt(source, "/usr/bin/link").Checksum
	for want, entries := range map[string]object.DirTree{
		`".."`:     {Dirs: []object.DirEntry{{Name: "..", Dir: good.Root}}},
		`"../out"`: {Files: []object.FileEntry{{Name: "../out", Checksum: link}}},
		`"twice"`:  {Files: []object.FileEntry{{Name: "twice", Checksum: link}}, Dirs: []object.DirEntry{{Name: "twice", Dir: good.Root}}},
	} {
		txn, err := source.Begin(w.Context())
		w.check(err)
		bad := good
		bad.Root.Tree, err = txn.WriteMetadata(object.TypeDirTree, entries.Encode())
		w.check(err)
		data, _ := bad.Encode()
		sum, err := txn.WriteMetadata(object.TypeCommit, data)
		txn.SetRef(repo.Ref{Name: branch}, sum)
		w.check(errors.Join(err, txn.Commit(w.Context())))
		txn.Close()

		w.wantNoCheckout(source, want, bad.Root.Tree.String())
		target := w.client(repo.BareUser, source.Dir(), unverified)
		_, err = w.pull(target, pull.Options{})
		testkit.WantError(t, err, want, bad.Root.Tree.String())
		w.wantRef(target, tracking, object.Checksum{})
	}
}

func TestSymlinksInARepositoryLeadNowhere(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	r, outside := w.ourRepo(repo.BareUser), w.fresh("outside")
	w.check(os.Mkdir(outside, 0o755))
	w.check(os.Symlink(outside, r.Dir()+"/refs/heads/os"))
	_, err := commit.Create(w.Context(), r, commit.Options{Branch: branch, Parent: "none"}, commit.FromDir(w.v1))
	testkit.WantError(t, err, "refs/heads/os is not a directory")
	w.check(os.RemoveAll(r.Dir() + "/objects/ab"))
	w.check(os.Symlink(outside, r.Dir()+"/objects/ab"))
	_, err = repo.Open(r.Dir())
	testkit.WantError(t, err, "objects/ab", "symlink")
	if left, _ := os.ReadDir(outside); len(left) > 0 {
		t.Errorf("written outside: %v", left)
	}
}

func (w *world) objects(r *repo.Repo) []string {
	var names []string
	for name, err := range r.Objects("") {
		w.check(err)
		names = append(names, name.String())
	}
	return names
}

func TestPruneKeepsWhatOstreeKeeps(t *testing.T) {
	t.Parallel()
	eachMode(t, func(w *world, mode repo.Mode) {
		ours, theirs := w.ourRepo(mode), w.ourRepo(mode)
		for _, r := range []*repo.Repo{ours, theirs} {
			first := w.commit(r, w.v1)
			w.commit(r, w.v2)
			w.commit(r, w.v2)
			w.generate(r, object.DeltaID{To: first}, deltaDefaults)
			_, err := commit.Create(w.Context(), r, commit.Options{Time: release}, commit.FromDir(w.v1+"/usr"))
			w.check(err)
		}
		for _, c := range []struct {
			opts repo.PruneOptions
			args string
		}{
			{repo.PruneOptions{RefsOnly: true, DryRun: true}, "--refs-only --depth=0 --no-prune"},
			{repo.PruneOptions{Depth: -1}, ""},
			{repo.PruneOptions{RefsOnly: true, Depth: -1}, "--refs-only"},
			{repo.PruneOptions{RefsOnly: true, Depth: 1}, "--refs-only --depth=1"},
			{repo.PruneOptions{RefsOnly: true}, "--refs-only --depth=0"},
		} {
			result, err := ours.Prune(w.Context(), c.opts)
			w.check(err)
			said := w.ostree(theirs, strings.Fields("prune "+c.args)...)
			if !slices.Equal(w.objects(ours), w.objects(theirs)) || result.Deleted > 0 != strings.Contains(said, fmt.Sprintf(" %d objects", result.Deleted)) {
				w.Fatalf("prune %s: %+v; ostree says %s", c.args, result, said)
			}
			if !c.opts.DryRun && w.ostree(ours, "static-delta", "list") != w.ostree(theirs, "static-delta", "list") {
				w.Errorf("prune %s kept other deltas", c.args)
			}
		}
		w.wantSound(ours, branch, w.v2)
	})
}

func TestPruneStopsAtWhatItCannotRead(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	r := w.ourRepo(repo.BareUser)
	w.commit(r, w.v1)
	w.commit(r, w.v2)
	before, usr := w.objects(r), w.objectAt(r, "/usr")
	w.flipBit(r.ObjectPath(usr))
	_, err := r.Prune(w.Context(), repo.PruneOptions{RefsOnly: true})
	testkit.WantError(t, err, usr.String(), "nothing was deleted")
	w.flipBit(r.ObjectPath(usr))
	w.check(os.WriteFile(r.Dir()+"/refs/heads/torn", []byte("12ab"), 0o644))
	_, err = r.Prune(w.Context(), repo.PruneOptions{RefsOnly: true})
	if testkit.WantError(t, err, "refs/heads/torn"); !slices.Equal(w.objects(r), before) {
		t.Error("objects were deleted")
	}
}

func TestOstreeHonoursOurLock(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "ostree")
	w := newWorld(t)
	r := w.ourRepo(repo.BareUser)
	w.ostree(r, "config", "set", "core.lock-timeout-secs", "0")
	txn, err := r.Begin(w.Context())
	w.check(err)
	defer txn.Close()
	w.ostreeFails(r, "Locking repo exclusive failed", "prune")
	w.theirCommit(r, w.v1) // writers share it

	impatient, cancel := context.WithCancel(w.Context())
	cancel()
	_, err = r.Prune(impatient, repo.PruneOptions{})
	testkit.WantError(t, err, ".lock")
}

func TestCommitsRaceWithPrune(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	r, trees := w.ourRepo(repo.BareUser), []string{w.v1, w.v2}
	var group errgroup.Group
	for i, dir := range trees {
		group.Go(func() error {
			for _, dir := range []string{dir, dir + "/usr", dir + "/etc", dir} {
				_, err := commit.Create(w.Context(), r, commit.Options{Branch: fmt.Sprint("b/", i), Parent: "none"}, commit.FromDir(dir))
				if _, pruneErr := r.Prune(w.Context(), repo.PruneOptions{RefsOnly: true}); err != nil || pruneErr != nil {
					return errors.Join(err, pruneErr)
				}
			}
			return nil
		})
	}
	w.check(group.Wait())
	for i, dir := range trees {
		w.wantSound(r, fmt.Sprint("b/", i), dir)
	}
}

// Not parallel: faults are injected for the whole process. From the fault on,
// nothing more is written, as if the process had died there.
func TestInterruptionLeavesTheOldOrTheNew(t *testing.T) {
	w := newWorld(t)
	for step := int64(0); ; step++ {
		r := w.ourRepo(repo.BareUser)
		old := w.commit(r, w.v1+"/etc")
		var count atomic.Int64
		restore := disk.InjectFaults(func(disk.Op, string) error {
			if count.Add(1) > step {
				return syscall.ENOSPC
			}
			return nil
		})
		_, err := commit.Create(w.Context(), r, commit.Options{Branch: branch, Time: release}, commit.FromDir(w.v2+"/etc"))
		if err == nil {
			_, err = r.Prune(w.Context(), repo.PruneOptions{RefsOnly: true})
		}
		restore()
		report, fsckErr := r.Fsck(w.Context(), false)
		head, _ := r.ReadRef(repo.Ref{Name: branch})
		if fsckErr != nil || len(report.Problems) > 0 || head.IsZero() || err == nil && head == old {
			t.Fatalf("stopped at step %d by %v: the branch is %s; fsck says %+v, %v", step, err, head, report, fsckErr)
		}
		if err == nil {
			return
		}
		w.commit(r, w.v2+"/etc")
		_, err = r.Prune(w.Context(), repo.PruneOptions{})
		if staged, _ := filepath.Glob(r.Dir() + "/tmp/sheaf-*"); err != nil || len(staged) > 0 {
			t.Fatalf("after step %d: %v, %v", step, err, staged)
		}
	}
}

func TestCommitSurvivesAPowerCut(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "xfs_io")
	w, fs := newWorld(t), testkit.LoopFS(t, "xfs", 320<<20)
	r, err := repo.Init(fs.Dir+"/repo", repo.Bare)
	w.check(err)
	w.commit(r, w.v1)
	w.commit(r, w.v2)
	fs.PowerCut(t)
	fs.Remount(t)
	w.wantSound(r, branch, w.v2)
}

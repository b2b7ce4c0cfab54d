package ostree_test

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/ostree/staticdelta"
	"github.com/sheaf/sheaf/internal/testkit"
)

var deltaDefaults = staticdelta.Options{PartSize: 32e6, MaxPatchSize: 128e6}

func (w *world) generate(r *repo.Repo, id object.DeltaID, opts staticdelta.Options) (dir string, result staticdelta.Result) {
	w.Helper()
	result, err := staticdelta.Generate(w.Context(), r, id, opts)
	w.check(err)
	return filepath.Join(r.Dir(), id.Path("")), result
}

// wantPatchesAndCopies makes sure that a test has met both ways of reusing an old file.
func (w *world) wantPatchesAndCopies(r *repo.Repo, id object.DeltaID) {
	w.Helper()
	if shown := w.ostree(r, "static-delta", "show", id.String()); !regexp.MustCompile(`write=[1-9].* bspatch=[1-9]`).MatchString(shown) {
		w.Fatalf("the delta does not use both:\n%s", shown)
	}
}

func TestOstreeAppliesOurDeltas(t *testing.T) {
	t.Parallel()
	eachMode(t, func(w *world, mode repo.Mode) {
		source := w.ourRepo(mode)
		id := object.DeltaID{From: w.commit(source, w.v1), To: w.commit(source, w.v2)}
		scratch, _ := w.generate(source, object.DeltaID{To: id.From}, staticdelta.Options{PartSize: 50_000})
		for _, opts := range []staticdelta.Options{{PartSize: 1000}, {PartSize: 1000, MaxPatchSize: 1e6, Inline: true}, deltaDefaults} {
			dir, result := w.generate(source, id, opts)
			if opts.MaxPatchSize > 0 && result.Size > 8000 {
				w.Errorf("a small change takes %d bytes", result.Size)
			}
			// ostree cannot patch files in an archive repository.
			target := w.theirRepo(map[bool]repo.Mode{true: repo.Bare, false: repo.BareUser}[mode == repo.Bare])
			w.ostree(target, "static-delta", "apply-offline", scratch)
			w.ostree(target, "static-delta", "apply-offline", dir)
			w.wantSound(target, id.To.String(), w.v2)
		}
		w.wantPatchesAndCopies(source, id)
	})
}

func TestLongWeApplyOstreesDeltas(t *testing.T) {
	t.Parallel()
	eachMode(t, func(w *world, mode repo.Mode) {
		source := w.theirRepo(repo.Archive)
		id := object.DeltaID{From: w.theirCommit(source, w.v1), To: w.theirCommit(source, w.v2)}
		w.ostree(source, "static-delta", "generate", "--empty", "--to="+id.From.String())
		for _, flags := range [][]string{{"--inline", "--set-endianness=B"}, {}} {
			w.ostree(source, append([]string{"static-delta", "generate", branch}, flags...)...)
			target := w.ourRepo(mode)
			for _, step := range []object.DeltaID{{To: id.From}, id} {
				got, err := staticdelta.ApplyOffline(w.Context(), target, filepath.Join(source.Dir(), step.Path("")))
				if err != nil || got != step.To {
					w.Fatalf("%s gave %s, %v", step, got, err)
				}
			}
			w.wantSound(target, id.To.String(), w.v2)
		}
		w.wantPatchesAndCopies(source, id)
	})
}

func TestDeltaDependsOnlyOnTheCommits(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	var first testkit.Description
	for i, mode := range modes {
		r := w.ourRepo(mode)
		r.Jobs = repo.Jobs(1 + 2*i)
		dir, _ := w.generate(r, object.DeltaID{From: w.commit(r, w.v1), To: w.commit(r, w.v2)}, staticdelta.Options{PartSize: 2000, MaxPatchSize: 1e6})
		if first == nil {
			first = testkit.Describe(w, dir)
		}
		testkit.Describe(w, dir).Want(w, string(mode), first)
	}
}

func TestBadDeltaAddsNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	source, target := w.ourRepo(repo.Archive), w.ourRepo(repo.BareUser)
	id := object.DeltaID{From: w.commit(source, w.v1), To: w.commit(source, w.v2)}
	refused := func(path string, want ...string) {
		t.Helper()
		before := testkit.Describe(w, target.Dir())
		_, err := staticdelta.ApplyOffline(w.Context(), target, path)
		testkit.WantError(t, err, want...)
		testkit.Describe(w, target.Dir()).Want(w, "the repository", before)
	}
	dir, _ := w.generate(source, id, deltaDefaults)
	refused(dir, "needs commit "+id.From.String())
	w.commit(target, w.v1)
	refused(dir+"/0", "not the superblock")

	old := w.objectAt(target, "/usr/bin/program")
	w.flipBit(target.ObjectPath(old))
	refused(dir, old.String(), "corrupt")
	w.flipBit(target.ObjectPath(old))

	w.flipBit(dir + "/0")
	refused(dir, "part 0")
	w.check(os.Remove(dir + "/0"))
	refused(dir, "part 0", "no such file")

	dir, _ = w.generate(source, id, staticdelta.Options{PartSize: 1e6, FallbackSize: 2000})
	refused(dir, "leaves large files to be pulled")
}

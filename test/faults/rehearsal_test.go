package faults

import (
	"fmt"
	"os"
	"strings"
	"testing"

	tk "github.com/sheaf/sheaf/internal/testkit"
)

// rehearsal is a scenario that has been set up, and run once without mishap.
type rehearsal struct {
	scenario
	world         *world
	before, after string
	steps         int64
	trials        int
}

func rehearse(t *testing.T, w *world, s scenario) *rehearsal {
	t.Helper()
	template := t.TempDir()
	if s.ownFilesystem {
		template = tk.LoopFS(t, "ext4", 128<<20).Dir
	}
	r := &rehearsal{scenario: s, world: w.at(t, template).inSession(t)}
	for _, command := range s.setup {
		r.world.must(command)
	}
	r.before = s.state(r.world)
	clean := r.copyTo(t, w.dir)
	o := clean.run(mishap{kind: nothing}, s.command)
	_, count, _ := strings.Cut(o.stderr, stepsMark)
	if _, err := fmt.Sscan(count, &r.steps); err != nil || o.code != 0 {
		t.Fatalf("%s: status %d\n%s", s.command, o.code, o.stderr)
	}
	if r.after = s.state(clean); r.after == r.before {
		t.Fatalf("%s changes nothing that the test sees", s.command)
	}
	return r
}

// copyTo makes a store in dir that is as the setup left it.
func (r *rehearsal) copyTo(t *testing.T, dir string) *world {
	r.trials++
	w := r.world.at(t, fmt.Sprintf("%s/%s-%d", dir, strings.ReplaceAll(r.name, " ", "-"), r.trials))
	tk.Run(t, "cp", "-a", r.world.store, w.store)
	return w
}

// judge checks a store after a run that met a mishap, and runs the command again.
func (r *rehearsal) judge(w *world, m mishap, o outcome) {
	t := w.t
	t.Helper()
	failed := t.Failed()
	defer func() {
		if t.Failed() && !failed {
			t.Logf("that was after %q, which ended with status %d and said:\n%s", m, o.code, o.stderr)
		}
	}()
	if o.code > 1 || (o.code == 1 && m.kind != powerCut && strings.Count("\n"+o.stderr, "\nsheaf: ") != 1) {
		t.Fatal("want status 0, or 1 and one line of error")
	}
	if r.lagging && o.code != 0 {
		w.wantContent()
	} else {
		w.wantWhole()
	}
	state := r.state(w)
	undone := state == r.before || r.halfway != nil && r.halfway.MatchString(state)
	if state != r.after && (!undone || o.code == 0) {
		t.Fatalf("the state is\n%s\nwant\n%s\nor, after a failure,\n%s", state, r.after, r.before)
	}
	if undone || !r.once {
		w.must(r.command)
	}
	w.must("prune --dry-run")
	if w.wantWhole(); r.state(w) != r.after {
		t.Fatalf("after a retry the state is\n%s\nwant\n%s", r.state(w), r.after)
	}
	tk.Check(t, os.RemoveAll(w.store))
}

package faults

import (
	"fmt"
	"os"
	"strings"
	"testing"

	tk "github.com/sheaf/sheaf/internal/testkit"
)

// scenario is an operation that must leave the old state or the new.
type scenario struct {
	name    string
	setup   []string
	command string
	// state shows what a user can see of the operation, after any checks of its own.
	state func(w *world) string
	// lagging says that the views may be behind the store until the next run.
	lagging bool
	// once says that the command refuses to do again what is done.
	once bool
	// ownFilesystem says that the setup needs the store to be the root of one.
	ownFilesystem bool
}

func names(w *world) string { return w.must("ls") }

func scenarios() []scenario {
	one := []string{"pull ./1.tar -t os:1"}
	garbage := []string{"pull ./1.tar -t os:1", "pull ./2.tar -t os:2", "pull ./3.tar"}
	return []scenario{
		{name: "first pull", command: one[0], state: names},
		{name: "pull", setup: one, command: "pull ./2.tar -t os:1", state: names},
		{name: "import", setup: one, command: "delta import 2.delta -t os:2", state: names},
		{name: "dense import", setup: one, command: "delta import 3.delta -t os:3", state: names},
		{name: "exact import", setup: one, command: "delta import exact.delta -t os:2", state: func(w *world) string {
			return fmt.Sprint(strings.Contains(w.try("inspect os:2 --json").stdout, `"parse_kept": true`))
		}},
		{
			name: "regain layers", setup: []string{"pull ./2.tar -t os:2 --keep-blobs=false"}, command: "pull ./2.tar -t os:2 --layers-only --keep-blobs",
			state: func(w *world) string {
				return fmt.Sprint(strings.Contains(w.must("inspect os:2 --json"), `"blob_kept": false`))
			},
		},
		{name: "compact", setup: one, command: "compact", state: func(w *world) string {
			if saved := w.must("save os:1 --json -o STORE.tar"); !strings.Contains(saved, `"digest_changed": false`) {
				w.t.Fatalf("the image has lost a compressed layer: %s", saved)
			}
			tk.Check(w.t, os.Remove(w.store+".tar"))
			return fmt.Sprint(strings.Contains(w.must("inspect os:1 --json"), `"blob_kept": true`))
		}},
		{name: "tag", setup: garbage, command: "tag os:2 os:1", state: names},
		{name: "prune", setup: garbage, command: "prune --blobs", state: names},
		{name: "unify", setup: garbage[:2], command: unifyCommand(), state: func(w *world) string {
			return fmt.Sprint(exists(w.store, "composefs/bootc.json"))
		}},
		{name: "unified pull", setup: append(one, unifyCommand()), command: "pull ./2.tar -t os:2", state: names, lagging: true},
		{name: "unified prune", setup: append(garbage[:2:2], unifyCommand(), "rm os:2"), command: "prune", state: names},
		{
			name: "ostree commit", setup: append(one, "ostree --repo STORE/repo init --mode archive", "ostree --repo STORE/repo commit -b os --tree image=os:1"),
			command: "ostree --repo STORE/repo commit -b os --tree tar=tree.tar --skip-if-unchanged",
			state: func(w *world) string {
				w.must("ostree --repo STORE/repo fsck")
				return w.must("ostree --repo STORE/repo rev-parse os") + w.must("ostree --repo STORE/repo cat os /usr/lib/os-release")
			},
		},
		{
			name: "vm create", setup: one, command: "vm create web --image os:1 --disk 16M", once: true,
			state: func(w *world) string {
				if !strings.Contains(w.must("vm ls"), "web") {
					return "none"
				}
				w.must("vm config web --format firecracker")
				return "web"
			},
		},
		{
			name: "host switch", setup: []string{"host install ./1.tar"}, command: "host switch ./2.tar", ownFilesystem: true,
			state: func(w *world) string { return strings.ReplaceAll(w.must("host status"), w.store, "") },
		},
	}
}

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
	r := &rehearsal{scenario: s, world: w.at(t, template)}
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
	if state != r.after && (state != r.before || o.code == 0) {
		t.Fatalf("the state is\n%s\nwant\n%s\nor, after a failure,\n%s", state, r.after, r.before)
	}
	if state == r.before || !r.once {
		w.must(r.command)
	}
	w.must("prune --dry-run")
	if w.wantWhole(); r.state(w) != r.after {
		t.Fatalf("after a retry the state is\n%s\nwant\n%s", r.state(w), r.after)
	}
	tk.Check(t, os.RemoveAll(w.store))
}

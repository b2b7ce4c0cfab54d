package faults

import (
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

// eachScenario rehearses every scenario, and gives fn a source of numbers that
// depends only on the seed. In a sample, each test takes another quarter of them.
func eachScenario(t *testing.T, quarter int, fn func(t *testing.T, r *rehearsal, random *rand.Rand)) {
	w := newWorld(t)
	for i, s := range scenarios() {
		if !*full && (i+int(*seed))%4 != quarter {
			continue
		}
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			fn(t, rehearse(t, w, s), rand.New(rand.NewPCG(*seed<<8+uint64(i), uint64(len(t.Name())))))
		})
	}
}

// trials is a scenario's share of a total, or the sample.
func trials(total, sample int) int {
	if *full {
		return total/len(scenarios()) + 1
	}
	return sample
}

func (r *rehearsal) trial(t *testing.T, m mishap) {
	t.Helper()
	w := r.copyTo(t, r.world.dir)
	r.judge(w, m, w.run(m, r.command))
}

// failingSteps lists each error at each step, or a sample of six.
func (r *rehearsal) failingSteps(random *rand.Rand) (mishaps []mishap) {
	for step := range r.steps {
		mishaps = append(mishaps, mishap{kind: ioError, step: step + 1}, mishap{kind: noSpace, step: step + 1})
	}
	if *full {
		return mishaps
	}
	random.Shuffle(len(mishaps), func(i, j int) { mishaps[i], mishaps[j] = mishaps[j], mishaps[i] })
	return mishaps[:min(len(mishaps), 6)]
}

func TestEveryStepMayFail(t *testing.T) {
	eachScenario(t, 0, func(t *testing.T, r *rehearsal, random *rand.Rand) {
		mishaps := r.failingSteps(random)
		for _, m := range mishaps {
			r.trial(t, m)
		}
		t.Logf("%d trials over %d steps", len(mishaps), r.steps)
	})
}

func (r *rehearsal) anyMoment(kind string, random *rand.Rand) mishap {
	return mishap{kind, 1 + random.Int64N(r.steps), time.Duration(random.IntN(2) * random.IntN(3000) * 1000)}
}

func TestKill(t *testing.T) {
	eachScenario(t, 1, func(t *testing.T, r *rehearsal, random *rand.Rand) {
		for range trials(200, 2) {
			r.trial(t, r.anyMoment(kill, random))
		}
	})
}

func TestInterruptCleansUp(t *testing.T) {
	eachScenario(t, 2, func(t *testing.T, r *rehearsal, random *rand.Rand) {
		for range trials(50, 1) {
			w, m := r.copyTo(t, r.world.dir), r.anyMoment(interrupt, random)
			o := w.run(m, r.command)
			if left, _ := os.ReadDir(w.store + "/.sheaf/tmp"); len(left) > 0 || o.code < 0 {
				t.Fatalf("%q ended with status %d and left %v", m, o.code, left)
			}
			r.judge(w, m, o)
		}
	})
}

// restorePower mounts a filesystem again, after cutting its power if the command ended too soon for that.
func restorePower(t *testing.T, fs *tk.Filesystem) {
	var st unix.Stat_t
	if unix.Stat(fs.Dir, &st) == nil {
		cutPower(fs.Dir)
	}
	fs.Remount(t)
}

func TestPowerCut(t *testing.T) {
	tk.NeedRoot(t)
	eachScenario(t, 3, func(t *testing.T, r *rehearsal, random *rand.Rand) {
		fs := tk.LoopFS(t, "xfs", 320<<20)
		// One cut comes just after the command has said that it is done.
		cuts := []mishap{{kind: powerCut}}
		for range trials(50, 1) {
			cuts = append(cuts, r.anyMoment(powerCut, random))
		}
		for _, m := range cuts {
			w := r.copyTo(t, fs.Dir)
			tk.Check(t, disk.SyncFS(fs.Dir))
			o := w.run(m, r.command)
			restorePower(t, fs)
			r.judge(w, m, o)
		}
	})
}

func TestLittleMemoryMakesTheImportSpill(t *testing.T) {
	t.Parallel()
	w, all := newWorld(t), scenarios()
	little := all[slices.IndexFunc(all, func(s scenario) bool { return strings.Contains(s.command, littleMemory) })]
	ample := little
	ample.name, ample.command = "ample", strings.Replace(little.command, littleMemory, "1GB", 1)
	if with, without := rehearse(t, w, little).steps, rehearse(t, w, ample).steps; with <= without {
		t.Errorf("the import takes %d steps in little memory, and %d in much", with, without)
	}
}

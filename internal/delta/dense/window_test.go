package dense

import (
	"debug/elf"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/testkit"
)

// largeProgram returns one that the least memory holds only a window at a time.
func largeProgram(machine elf.Machine, functions int, patched bool) []byte {
	return append(testkit.Program{Machine: machine, Functions: functions, Patched: patched}.Build(), make([]byte, 6<<20)...)
}

func TestLongWindowsPredictReferences(t *testing.T) {
	for _, machine := range []elf.Machine{elf.EM_X86_64, elf.EM_AARCH64} {
		const functions = 12_000 // which fill more than one window
		old, layer := files{"app": largeProgram(machine, functions, false)}, files{"app": largeProgram(machine, functions, true)}.tar()
		job := codec.EncodeJob{MaxApplyMemory: MinApplyMemory, TempDir: t.TempDir()}
		first, m := encodeAs(t, 1, job, old, layer), encode(t, job, old, layer)
		testkit.Check(t, m.apply(t, old, t.TempDir()))
		if m.size() > first.size()/2 {
			t.Errorf("%v: version 2 takes %d bytes, and version 1 %d", machine, m.size(), first.size())
		}
	}
}

func TestDamagedSectionTableIsNamed(t *testing.T) {
	m, old := golden(t, "v2-large")
	old["x86"] = slices.Clone(old["x86"])
	old["x86"][41]++ // where the table is
	testkit.WantError(t, m.apply(t, old, t.TempDir()), `"x86" has other contents`)
}

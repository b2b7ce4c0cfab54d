package refs

import (
	"bytes"
	"debug/elf"
	"maps"
	"math"
	"os"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/testkit"
)

func checkLayout(t *testing.T, data []byte, l *Layout) {
	t.Helper()
	end := 0
	for _, r := range l.Refs {
		if int(r.Pos) < end || int(r.Pos)+Width > len(data) || int(r.Base) >= len(l.Origins) || r.Kind.Placed() && r.Key >= l.Extent {
			t.Fatalf("%+v is out of order or out of bounds", r)
		}
		end = int(r.Pos) + r.Size()
	}
	end = 0
	for _, r := range l.Regions {
		if r.Start < end || r.End <= r.Start || r.End > len(data) {
			t.Fatalf("%+v is out of order or out of bounds", r)
		}
		end = r.End
	}
	if masked := l.Mask(data); len(masked) != len(data) {
		t.Fatalf("masking turned %d bytes into %d", len(data), len(masked))
	}
}

func TestScanFindsEachKind(t *testing.T) {
	const n = 300
	for name, test := range map[string]struct {
		program testkit.Program
		want    map[Kind]int
	}{
		"x86-64": {testkit.Program{Machine: elf.EM_X86_64}, map[Kind]int{Call: 4 * n, Operand: 4 * n, Place: n, Addend: n, Value: n, Name: 2 * n, Type: n, Relative: n, Step: n}},
		"arm64":  {testkit.Program{Machine: elf.EM_AARCH64}, map[Kind]int{Branch: 4 * n, Page: 4 * n, PageByte: 4 * n}},
		"kernel": {testkit.Program{Machine: elf.EM_X86_64, Kernel: true}, map[Kind]int{Step: 2 * n, Rank: 4 * n, Checksum: n}},
		"module": {testkit.Program{Machine: elf.EM_X86_64, Object: true}, map[Kind]int{Call: 4 * n, Operand: 0, Place: n, Symbol: n, Addend: n, BaseName: 8, BaseType: 8}},
	} {
		test.program.Functions = n
		data := test.program.Build()
		l := Scan(nil, data, 0, math.MaxInt)
		checkLayout(t, data, l)
		got := count(l)
		for kind, want := range test.want {
			if got[kind] < want*95/100 || got[kind] > want*105/100 {
				t.Errorf("%s: found %d of kind %d, want about %d", name, got[kind], kind, want)
			}
		}
		if limited := Scan(nil, data, 0, 7); len(limited.Refs) != 7 {
			t.Errorf("%s: found %d references with a limit of 7", name, len(limited.Refs))
		}
	}
}

func TestARM64Kernel(t *testing.T) {
	const text = 0x1000
	image := testkit.Program{Machine: elf.EM_AARCH64, Functions: 50}.Build()[text:]
	copy(image[56:], "ARM\x64")
	if got := count(Scan(nil, image, 0, math.MaxInt)); got[Branch] < 190 || got[PageByte] < 190 {
		t.Errorf("an arm64 kernel has the references %v", got)
	}
}

func count(l *Layout) (kinds [Kinds]int) {
	for _, r := range l.Refs {
		kinds[r.Kind]++
	}
	return kinds
}

// Go aligns its functions, so a call that was read rightly leads to such a place.
func TestCallsOfARealProgram(t *testing.T) {
	self, err := os.Executable()
	testkit.Check(t, err)
	data, err := os.ReadFile(self)
	testkit.Check(t, err)
	f, err := elf.Open(self)
	testkit.Check(t, err)
	defer f.Close()
	l, text := Scan(nil, data, 0, math.MaxInt), f.Section(".text")
	checkLayout(t, data, l)
	calls, aligned := 0, 0
	for _, r := range l.Refs {
		if r.Kind == Call && data[r.Pos-1] == 0xe8 || r.Kind == Branch && data[r.Pos+3]>>7 == 1 {
			calls++
			if (uint64(r.Key)-text.Offset+text.Addr)%16 == 0 {
				aligned++
			}
		}
	}
	if calls < 10000 || aligned < calls*9/10 {
		t.Errorf("%d of %d calls lead to where a function can start", aligned, calls)
	}
}

func TestShiftReversesMoved(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := Ref{Pos: rapid.Uint32().Draw(t, "pos"), Key: rapid.Uint32().Draw(t, "key"), Kind: Kind(rapid.IntRange(0, int(Kinds)-1).Draw(t, "kind"))}
		step := rapid.Int32Range(-1<<15, 1<<15)
		w, own, about := rapid.Uint32().Draw(t, "word"), 4*step.Draw(t, "own"), 16*step.Draw(t, "about")
		now := r.Moved(w, 48*step.Draw(t, "shift"), own)
		if again := r.Moved(w, r.Shift(w, now, own, about), own); again != now {
			t.Fatalf("got %#x, want %#x", again, now)
		}
	})
}

func TestPartsHaveTheReferencesOfTheWhole(t *testing.T) {
	for _, machine := range []elf.Machine{elf.EM_X86_64, elf.EM_AARCH64} {
		data := testkit.Program{Machine: machine, Functions: 500}.Build()
		f, err := elf.NewFile(bytes.NewReader(data))
		testkit.Check(t, err)
		missing := map[Ref]bool{}
		for _, r := range ScanAll(data).Refs {
			in := func(name string) bool { return uint64(r.Pos)-f.Section(name).Offset < f.Section(name).Size }
			if !in(".BTF") && !in(".eh_frame") { // which can be read only whole
				missing[Ref{Pos: r.Pos, Key: r.Key, Kind: r.Kind}] = true
			}
		}
		all := len(missing)
		outline, err := ReadOutline(bytes.NewReader(data), len(data))
		testkit.Check(t, err)
		const size = 10_001
		for offset := 0; offset < len(data); offset += size {
			part := data[offset:min(offset+size, len(data))]
			l := outline.Scan(nil, part, offset, 0, math.MaxInt)
			checkLayout(t, part, l)
			for _, r := range l.Refs {
				delete(missing, Ref{Pos: r.Pos + uint32(offset), Key: r.Key, Kind: r.Kind})
			}
		}
		if len(missing) > all/100 {
			t.Errorf("%v: of %d references the parts lack %v", machine, all, count(&Layout{Refs: slices.Collect(maps.Keys(missing))}))
		}
	}
}

func FuzzScan(f *testing.F) {
	for _, machine := range []elf.Machine{elf.EM_X86_64, elf.EM_AARCH64} {
		f.Add(testkit.Program{Machine: machine, Functions: 20, Kernel: true}.Build())
		f.Add(testkit.Program{Machine: machine, Functions: 3, Object: true}.Build())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		checkLayout(t, data, Scan(nil, data, 0, math.MaxInt))
		outline, err := ReadOutline(bytes.NewReader(data), len(data))
		testkit.Check(t, err)
		cut := len(data) * 2 / 3
		checkLayout(t, data[:cut], outline.Scan(nil, data[:cut], 0, 0, math.MaxInt))
		checkLayout(t, data[cut:], outline.Scan(nil, data[cut:], cut, 0, math.MaxInt))
	})
}

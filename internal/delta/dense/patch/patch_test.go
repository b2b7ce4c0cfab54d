package patch

import (
	"bytes"
	"context"
	"debug/elf"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/format/rangecode"
	"github.com/sheaf/sheaf/internal/testkit"
)

func scanned(data []byte) Source   { return Source{Data: data, Layout: refs.ScanAll(data)} }
func unscanned(data []byte) Source { return Source{Data: data, Layout: &refs.Layout{}} }

// roundTrip codes target and decodes it again, and returns the size.
func roundTrip(t testkit.Fataler, version codec.Version, target []byte, holes []Range, sources []Source, alignment Alignment) (size int) {
	t.Helper()
	ctx := context.Background()
	alignment.Settle(target, holes, sources, false)
	s := Streams{rangecode.NewEncoder(), rangecode.NewEncoder(), rangecode.NewEncoder(), rangecode.NewEncoder()}
	testkit.Check(t, NewModel(s, version, MinScale+2).Code(ctx, target, holes, sources, alignment))
	for _, c := range []**rangecode.Coder{&s.Control, &s.Refs, &s.Diff, &s.New} {
		data := (*c).Finish()
		*c, size = rangecode.NewDecoder(data), size+len(data)
	}
	got := make([]byte, len(target))
	for _, h := range holes {
		copy(got[h.Start:h.End], target[h.Start:])
	}
	testkit.Check(t, NewModel(s, version, MinScale+2).Code(ctx, got, holes, sources, Alignment{Runs: make([]Run, len(alignment.Runs))}))
	if !bytes.Equal(got, target) {
		t.Fatalf("the decoded bytes differ")
	}
	return size
}

func sizeOf(t *testing.T, target []byte, sources ...Source) int {
	t.Helper()
	alignment, err := Align(t.Context(), target, sources)
	testkit.Check(t, err)
	return roundTrip(t, 2, target, nil, sources, alignment)
}

func TestMovedReferencesCostLittle(t *testing.T) {
	for _, p := range []testkit.Program{
		{Machine: elf.EM_X86_64, Kernel: true}, {Machine: elf.EM_AARCH64}, {Machine: elf.EM_X86_64, Object: true}, {Machine: elf.EM_AARCH64, Object: true},
	} {
		p.Functions = 1000
		old := p.Build()
		p.Patched = true
		with, without := sizeOf(t, p.Build(), scanned(old)), sizeOf(t, p.Build(), unscanned(old))
		if with > without/5 {
			t.Errorf("%+v: %d bytes with references predicted, %d without", p, with, without)
		}
	}
}

func TestNewData(t *testing.T) {
	prose, noise := testkit.Prose(1, 60000), testkit.Noise(1, 60000)
	if got, peer := sizeOf(t, prose), len(testkit.Zstd(prose)); got > peer*90/100 {
		t.Errorf("text takes %d bytes, and %d with zstd", got, peer)
	}
	if got := sizeOf(t, noise); got > len(noise)+16 {
		t.Errorf("%d bytes of noise take %d", len(noise), got)
	}
	if got := sizeOf(t, make([]byte, 1<<20)); got > 100 {
		t.Errorf("zeros take %d bytes", got)
	}
}

// Any alignment must round-trip, however little sense it makes.
func TestAnyAlignment(t *testing.T) {
	programs := [][]byte{
		testkit.Program{Machine: elf.EM_X86_64, Functions: 9}.Build(),
		testkit.Program{Machine: elf.EM_AARCH64, Functions: 9}.Build(),
	}
	sources := []Source{scanned(programs[0]), scanned(programs[1])}
	rapid.Check(t, func(t *rapid.T) {
		var target []byte
		var alignment Alignment
		var holes []Range
		for range rapid.IntRange(1, 8).Draw(t, "parts") {
			source := rapid.IntRange(0, 1).Draw(t, "source")
			from := rapid.IntRange(4090, len(programs[source])-1).Draw(t, "from")
			part := slices.Clone(programs[source][from:min(from+rapid.IntRange(1, 300).Draw(t, "length"), len(programs[source]))])
			for range rapid.IntRange(0, 5).Draw(t, "edits") {
				part[rapid.IntRange(0, len(part)-1).Draw(t, "at")] = rapid.Byte().Draw(t, "byte")
			}
			start, end := len(target), len(target)+len(part)
			if rapid.Bool().Draw(t, "run") {
				alignment.Runs = append(alignment.Runs, Run{New: int32(start), Old: int32(from), Len: int32(len(part)), Source: uint8(source)})
			}
			if at := rapid.IntRange(start, 2*end-start).Draw(t, "hole"); at < end {
				holes = append(holes, Range{at, rapid.IntRange(at+1, end).Draw(t, "hole end")})
			}
			class := refs.Class(rapid.IntRange(0, int(refs.Classes)-1).Draw(t, "class"))
			target, alignment.Regions = append(target, part...), append(alignment.Regions, refs.Region{Start: start, End: end, Class: class})
		}
		roundTrip(t, codec.Version(rapid.IntRange(1, 2).Draw(t, "version")), target, holes, sources, alignment)
	})
}

func TestFiltersReverse(t *testing.T) {
	tricky := rapid.SampledFrom([]byte{0, 0, 0xff, 0xff, 1, 0xfe, 0xe8, 0x8d, 0x8b, 5, 0x94, 0x97})
	rapid.Check(t, func(t *rapid.T) {
		target := rapid.SliceOfN(tricky, 60, 200).Draw(t, "bytes")
		from, phase := rapid.IntRange(0, 40).Draw(t, "from"), rapid.IntRange(0, record-1).Draw(t, "phase")
		for class := range refs.Classes {
			part := slices.Clone(target[from:])
			filter(class, part, target, from, phase, true)
			if filter(class, part, target[:from], from, phase, false); !bytes.Equal(part, target[from:]) {
				t.Fatalf("class %d: got %x", class, part)
			}
		}
	})
}

// FuzzDecode reaches the models of references with less work than a whole payload takes.
func FuzzDecode(f *testing.F) {
	var sources []Source
	for i, machine := range []elf.Machine{elf.EM_X86_64, elf.EM_AARCH64} {
		p := testkit.Program{Machine: machine, Functions: 6, Object: i == 0}
		sources = append(sources, scanned(p.Build()))
		p.Patched = true
		target := p.Build()
		alignment, err := Align(f.Context(), target, sources)
		testkit.Check(f, err)
		s := Streams{rangecode.NewEncoder(), rangecode.NewEncoder(), rangecode.NewEncoder(), rangecode.NewEncoder()}
		testkit.Check(f, NewModel(s, 2, MinScale).Code(f.Context(), target, nil, sources, alignment))
		f.Add(s.Control.Finish(), s.Refs.Finish(), s.Diff.Finish(), s.New.Finish(), uint16(len(target)), uint8(len(alignment.Runs)))
	}
	f.Fuzz(func(t *testing.T, control, references, diff, fresh []byte, size uint16, runs uint8) {
		s := Streams{rangecode.NewDecoder(control), rangecode.NewDecoder(references), rangecode.NewDecoder(diff), rangecode.NewDecoder(fresh)}
		err := NewModel(s, 2, MinScale).Code(t.Context(), make([]byte, size), nil, sources, Alignment{Runs: make([]Run, runs)})
		if err != nil && !errors.Is(err, ErrDamaged) {
			t.Fatalf("an error that does not name the damage: %v", err)
		}
	})
}

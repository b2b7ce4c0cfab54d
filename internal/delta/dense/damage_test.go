package dense

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/testkit"
)

// retabled returns m with the table of its last payload changed.
func retabled(t *testing.T, m made, change func(*table)) made {
	last := len(m.payloads) - 1
	head, err := readTable(section(m.payloads[last]))
	testkit.Check(t, err)
	change(head)
	m.payloads = append(m.payloads[:last:last], append(head.marshal(), m.payloads[last][head.size:]...))
	return m
}

func TestCraftedTables(t *testing.T) {
	m, old := linked(t)
	for want, change := range map[string]func(*table){
		"no valid memory":                 func(h *table) { h.memory = MaxApplyMemory + 1 },
		"no valid scale":                  func(h *table) { h.frames[0].Scale = 40 },
		"no valid frame size":             func(h *table) { h.frames[0].Size = 1 << 50 },
		"more memory than is stated":      func(h *table) { h.memory = h.frames[0].Room },
		"more memory or work than it may": func(h *table) { h.frames[0].Room /= 2 },
		"disagree on the memory":          func(h *table) { h.memory++ },
		"where its table lists":           func(h *table) { h.frames[0].sizes[frame.Parses]++ },
		"needs a later one":               func(h *table) { h.frames[0].needs[0] = frameID{1, 0} },
		"does not exist":                  func(h *table) { h.frames[0].needs[0] = frameID{0, 5} },
		"unlisted frame":                  func(h *table) { h.frames[0].needs = nil },
		"impossible size":                 func(h *table) { h.frames[0].Size -= 1500 },
	} {
		err := retabled(t, m, change).apply(t, old, t.TempDir())
		if testkit.WantError(t, err, want); !errors.Is(err, recipe.ErrDamaged) {
			t.Errorf("%v is not reported as damage", err)
		}
	}
	m.payloads[1][len(magic)] = byte(LatestVersion + 1)
	testkit.WantError(t, m.apply(t, old, t.TempDir()), "version 3", "upgrade sheaf")
	m.payloads[1] = []byte("tardf1\n\x00")
	testkit.WantError(t, m.apply(t, old, t.TempDir()), "does not start with")
}

func TestRegularHeadersArePaidFor(t *testing.T) {
	dir, layer := t.TempDir(), append(files{"a": {1}}.tar(), make([]byte, 3<<20)...)
	m := encode(t, codec.EncodeJob{TempDir: dir}, nil, layer)
	testkit.Check(t, m.apply(t, nil, dir))
	head, err := readTable(section(m.payloads[0]))
	testkit.Check(t, err)
	sizes := &head.frames[0].sizes
	end := head.size + sizes[frame.Headers] + sizes[frame.Recipes]
	sizes[frame.Recipes] -= 300
	m.payloads[0] = slices.Concat(head.marshal(), m.payloads[0][head.size:end-300], m.payloads[0][end:])
	testkit.WantError(t, m.apply(t, nil, dir), "more entries than")
}

// tryDamaged decodes a delta in which one payload is arbitrary bytes. It may
// come out wrong, which the envelope catches, but must end in good order.
func tryDamaged(t *testing.T, m made, old files, dir string, layer int, payload []byte) {
	if head, err := readTable(section(payload)); err == nil {
		var size int64
		for _, f := range head.frames {
			size += f.Size
		}
		if head.memory > 64<<20 || size > 1<<20 {
			return // it says that it takes more than a test should
		}
	}
	m.payloads = slices.Clone(m.payloads)
	m.payloads[layer] = payload
	var source *frame.SourceError
	if err := m.apply(t, old, dir); err != nil && !errors.Is(err, recipe.ErrDamaged) && !errors.Is(err, errWrongLayer) && !errors.As(err, &source) && !errors.Is(err, errNewer) {
		t.Fatalf("an error that does not name the damage: %v", err)
	}
	if _, err := (Codec{}).Explain(context.Background(), section(payload)); err != nil && !errors.Is(err, recipe.ErrDamaged) && !errors.Is(err, errNewer) {
		t.Fatalf("an error that does not name the damage: %v", err)
	}
}

func TestFlippedBits(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"v1", "v2"} {
		m, old := golden(t, name)
		for layer, intact := range m.payloads {
			for i := range 30 {
				payload := slices.Clone(intact)
				payload[i*i*len(payload)/900] ^= 1 << (i % 8)
				tryDamaged(t, m, old, dir, layer, payload)
			}
		}
	}
}

// smallUpdate has each kind of recipe in few bytes, so that a fuzzer gets through many.
func smallUpdate(t testkit.Fataler) (old, next files) {
	text := testkit.Prose(1, 900)
	archive := func(member []byte) []byte { return testkit.Zstd(files{"m.gz": testkit.Gzip(member)}.cpio(t)) }
	return files{"same": text[:99], "text": text[:300], "initrd": archive(text)},
		files{"moved": text[:99], "text": edited(text[:300]), "initrd": archive(edited(text))}
}

func FuzzDecode(f *testing.F) {
	old, next := smallUpdate(f)
	dir := f.TempDir()
	m := encode(f, codec.EncodeJob{TempDir: dir}, old, next.tar())
	f.Add(m.payloads[0])
	f.Fuzz(func(t *testing.T, payload []byte) { tryDamaged(t, m, old, dir, 0, payload) })
}

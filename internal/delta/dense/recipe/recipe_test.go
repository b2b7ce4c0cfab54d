package recipe

import (
	"errors"
	"fmt"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestRound(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.IntRange(1, MaxSize).Draw(t, "count")
		if got := Round(n); got < n || got > n+n/8 || Round(got) != got {
			t.Fatalf("Round(%d) = %d", n, got)
		}
	})
}

func module(i int) (*Node, string) {
	old := Excerpt{
		Path: fmt.Sprintf("lib/modules/6.1/fs/m%d.ko.zst", i), Len: 990, Sum: uint32(i) * 0x9e3779b1,
		Family: lz.Zstd, Plain: 5000, Tokens: Round(300), Source: true, Refs: Round(70),
	}
	hole := Hole{100, &Node{Kind: Copy, Size: 50, Excerpts: []Excerpt{{Origin: Outer, Offset: 4950, Len: 50}}}}
	plain := &Node{Kind: Patch, Size: 5000, Excerpts: []Excerpt{old}, Runs: 3, Holes: []Hole{hole}}
	return &Node{Kind: Stream, Size: 1000, Family: lz.XZ, Tokens: Round(310), Plain: plain}, fmt.Sprintf("lib/modules/6.12/fs/m%d.ko.xz", i)
}

func TestRenamedSourcesCostLittle(t *testing.T) {
	const modules = 200
	c := rangecode.NewEncoder()
	m := NewCoder(c, 2, cm.NewText(16))
	for i := range modules {
		testkit.Check(t, m.Code(module(i)))
	}
	data := c.Finish()
	if len(data) > 10*modules {
		t.Errorf("%d recipes take %d bytes", modules, len(data))
	}
	m = NewCoder(rangecode.NewDecoder(data), 2, cm.NewText(16))
	for i := range modules {
		want, name := module(i)
		got := &Node{Size: want.Size}
		if testkit.Check(t, m.Code(got, name)); !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, want %+v", got.Plain, want.Plain)
		}
	}
}

// The coder checks alike in both directions, so what it will not write it will not read.
func TestImpossibleRecipes(t *testing.T) {
	for name, change := range map[string]func(n *Node){
		"a hole past the end":         func(n *Node) { n.Plain.Holes[0].Offset = 4951 },
		"a range outside its excerpt": func(n *Node) { n.Plain.Holes[0].Node.Excerpts[0].Offset++ },
		"an excerpt not at hand":      func(n *Node) { n.Plain.Holes[0].Node.Excerpts[0].Index++ },
		"a copy of another size":      func(n *Node) { n.Plain.Holes[0].Node.Size-- },
		"a huge stream":               func(n *Node) { n.Plain.Size = MaxSize + 1 },
		"a huge source":               func(n *Node) { n.Plain.Excerpts[0].Len = MaxSize + 1 },
		"an unknown family":           func(n *Node) { n.Family = 7 },
		"streams without end":         func(n *Node) { n.Plain = n },
	} {
		n, path := module(1)
		change(n)
		if err := NewCoder(rangecode.NewEncoder(), 2, cm.NewText(16)).Code(n, path); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

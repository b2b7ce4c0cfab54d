package transfer

import (
	"fmt"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/testkit"
)

func version(n int) digest.Digest { return digest.Digest(fmt.Sprint(n)) }

// graph is a search among deltas that cost their manifest's size.
func graph(held digest.Digest, deltasTo func(digest.Digest) []*delta.Manifest) search {
	return search{
		deltasTo: func(d digest.Digest) ([]*delta.Manifest, error) { return deltasTo(d), nil },
		holds:    func(id digest.Digest) bool { return id == held },
		price:    func(m *delta.Manifest) ([]v1.Descriptor, int64) { return nil, m.Descriptor.Size },
	}
}

func edge(from, to digest.Digest, size int64) *delta.Manifest {
	return &delta.Manifest{Source: from, SourceID: from, Target: to, Descriptor: v1.Descriptor{Size: size}}
}

func TestTheCheapestChainIsFoundInAnyGraph(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const versions = 6
		limit := rapid.Int64Range(1, 200).Draw(t, "limit")
		to := map[digest.Digest][]*delta.Manifest{}
		for range rapid.IntRange(0, 15).Draw(t, "deltas") {
			m := edge(version(rapid.IntRange(0, versions).Draw(t, "from")), version(rapid.IntRange(1, versions).Draw(t, "to")), rapid.Int64Range(1, 80).Draw(t, "size"))
			to[m.Target] = append(to[m.Target], m)
		}
		least := map[digest.Digest]int64{version(0): 0} // by Bellman-Ford
		for range versions {
			for target, deltas := range to {
				for _, m := range deltas {
					cost, reached := least[m.Source]
					if known, ok := least[target]; reached && (!ok || cost+m.Descriptor.Size < known) {
						least[target] = cost + m.Descriptor.Size
					}
				}
			}
		}
		best, found, err := graph(version(0), func(d digest.Digest) []*delta.Manifest { return to[d] }).cheapest(version(versions), limit)
		testkit.Check(t, err)
		want, reachable := least[version(versions)]
		if found != (reachable && want < limit) || found && best.cost != want {
			t.Fatalf("found %v at %d; the least is %d (%v)", found, best.cost, want, reachable)
		}
		at := version(0)
		for _, h := range best.hops {
			if h.Source != at {
				t.Fatalf("a hop from %s follows one to %s", h.Source, at)
			}
			at = h.Target
		}
	})
}

func TestAnEndlessHistoryIsNotFollowedForEver(t *testing.T) {
	asked := 0
	_, found, _ := graph("held", func(d digest.Digest) []*delta.Manifest {
		asked++
		return []*delta.Manifest{edge(version(asked), d, 1)}
	}).cheapest("new", 1<<40)
	if found || asked != maxVersions {
		t.Errorf("found %v after asking about %d versions", found, asked)
	}
}

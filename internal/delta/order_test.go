package delta_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
)

// Whatever deltas between five releases a device is given, in whatever order, it
// gets the smallest chain from a release that it has, if there is one.
func TestOrderFindsTheSmallestChain(t *testing.T) {
	const last = 4
	type step struct{ from, to int }
	release := func(n int) *image.Image {
		built := testkit.Image{Layers: [][]byte{testkit.Tar(testkit.File("data", testkit.Noise(1, 1000+n*n*3000)))}}.Build()
		img, err := image.Load(t.Context(), image.Blobs(built.Blobs), built.Descriptor)
		testkit.Check(t, err)
		t.Cleanup(func() { testkit.Check(t, img.Close()) })
		return img
	}
	steps := map[*delta.Delta]step{}
	between := func(from, to int) *delta.Delta {
		d, err := delta.Create(t.Context(), release(from), release(to), delta.CreateOptions{ZstdLevel: 1, Scratch: image.Scratch{Dir: t.TempDir()}})
		testkit.Check(t, err)
		t.Cleanup(func() { testkit.Check(t, d.Close()) })
		steps[d] = step{from, to}
		return d
	}
	var all []*delta.Delta
	for to := range last + 1 {
		for from := range to {
			all = append(all, between(from, to))
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		given := rapid.Permutation(all).Draw(t, "order")[:rapid.IntRange(1, len(all)).Draw(t, "count")]
		held := rapid.IntRange(0, last).Draw(t, "held")
		cheapest := map[int]int64{held: 0}
		for _, d := range all { // sorted by target, so each source is final
			base, reached := cheapest[steps[d].from]
			if old, known := cheapest[steps[d].to]; reached && slices.Contains(given, d) && (!known || base+d.Size() < old) {
				cheapest[steps[d].to] = base + d.Size()
			}
		}
		chains, err := delta.Order(given, func(d *delta.Delta) bool { return steps[d].from == held })
		testkit.Check(t, err)
		for _, chain := range chains {
			end := steps[chain[len(chain)-1]].to
			if slices.ContainsFunc(given, func(d *delta.Delta) bool { return steps[d].from == end }) {
				t.Fatalf("a chain stops at %d, from where a delta leads on", end)
			}
			at, path := held, ""
			for _, d := range chain {
				if path += fmt.Sprint(steps[d]); steps[d].from == at {
					at = steps[d].to
				}
			}
			if want := cheapest[end]; want > 0 && (at != end || chain.Size() != want) {
				t.Fatalf("from %d, the chain %s has %d bytes; the best has %d", held, path, chain.Size(), want)
			}
		}
	})
	if _, err := delta.Order([]*delta.Delta{all[0], between(1, 0)}, func(*delta.Delta) bool { return true }); !errors.Is(err, delta.ErrCycle) {
		t.Errorf("there and back: %v", err)
	}
}

package dense

import (
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/sheaf/sheaf/internal/testkit"
)

func TestASmallFramePassesOneThatWaitsForMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := &gate{cores: 2, memory: 100}
		var mu sync.Mutex
		var order []int64
		want := func(entered ...int64) {
			t.Helper()
			synctest.Wait()
			mu.Lock()
			defer mu.Unlock()
			if !slices.Equal(order, entered) {
				t.Errorf("%v have entered, want %v", order, entered)
			}
		}
		for _, memory := range []int64{70, 60, 10, 5, 20} {
			go func() {
				testkit.Check(t, g.enter(t.Context(), memory))
				mu.Lock()
				defer mu.Unlock()
				order = append(order, memory)
			}()
			synctest.Wait()
		}
		want(70, 10)
		g.leave(10)
		want(70, 10, 20)
		g.leave(70)
		want(70, 10, 20, 60)
		g.leave(20)
		want(70, 10, 20, 60, 5)
	})
}

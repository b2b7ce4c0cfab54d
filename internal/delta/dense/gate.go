package dense

import (
	"context"
	"slices"
	"sync"
)

// A gate gives frames a core and their memory together. It lets in the largest
// frame that fits, so that one which waits for memory leaves no core idle.
type gate struct {
	mu      sync.Mutex
	cores   int
	memory  int64
	waiting []*waiter
}

type waiter struct {
	memory   int64
	admitted chan struct{}
}

// enter waits for a core and that much memory, which leave gives back. After an
// error, the gate is of no further use.
func (g *gate) enter(ctx context.Context, memory int64) error {
	w := &waiter{memory, make(chan struct{})}
	g.mu.Lock()
	g.waiting = append(g.waiting, w)
	g.admit()
	g.mu.Unlock()
	select {
	case <-w.admitted:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (g *gate) leave(memory int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cores, g.memory = g.cores+1, g.memory+memory
	g.admit()
}

func (g *gate) admit() {
	for g.cores > 0 {
		best := -1
		for i, w := range g.waiting {
			if w.memory <= g.memory && (best < 0 || w.memory > g.waiting[best].memory) {
				best = i
			}
		}
		if best < 0 {
			return
		}
		g.cores, g.memory = g.cores-1, g.memory-g.waiting[best].memory
		close(g.waiting[best].admitted)
		g.waiting = slices.Delete(g.waiting, best, best+1)
	}
}

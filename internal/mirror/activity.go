package mirror

import (
	"sync"
	"time"
)

// activity tells how long there has been no request and no work.
type activity struct {
	mu    sync.Mutex
	busy  int
	ended time.Time
}

// begin counts one piece of work until the function that it returns is called.
func (a *activity) begin() (end func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.busy++
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.busy, a.ended = a.busy-1, time.Now()
	}
}

func (a *activity) idleFor() time.Duration {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.busy > 0 {
		return 0
	}
	return time.Since(a.ended)
}

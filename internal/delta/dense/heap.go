package dense

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

// heap is the process's one limit, shared by all that ask for it.
var heap struct {
	sync.Mutex
	before int64 // the limit when nobody asks
	base   int64 // in use when the first did
	asked  int64
}

// limitHeap keeps the runtime within n bytes more than it uses now, until the
// returned function is called. Left alone it would let garbage grow to the size
// of what is live, and so double the memory that a payload states. The limit is
// soft: no allocation fails for it.
func limitHeap(n int64) (release func()) {
	heap.Lock()
	defer heap.Unlock()
	if heap.asked == 0 {
		runtime.GC()
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(live)
		heap.before, heap.base = debug.SetMemoryLimit(-1), int64(live[0].Value.Uint64())+otherHeap
	}
	ask(n)
	return func() {
		heap.Lock()
		defer heap.Unlock()
		ask(-n)
	}
}

// otherHeap is room for the runtime itself and for whoever reads the layers.
const otherHeap = 14 << 20

func ask(n int64) {
	limit := heap.before
	if heap.asked += n; heap.asked > 0 {
		limit = min(limit, heap.base+heap.asked)
	}
	debug.SetMemoryLimit(limit)
}

package memory

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"runtime/metrics"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/sheaf/sheaf/internal/progress"
)

const (
	// Program is what the rest of sheaf usually holds beside a job: the runtime,
	// the old image's tree and the store's buffers.
	Program = 28e6
	// otherHeap is the part of that which may appear only after a job has begun.
	otherHeap = 14 << 20
)

// A ShortError says that a job cannot be done in the memory that there is.
type ShortError struct {
	Need, Have int64
}

func (e *ShortError) Error() string {
	return fmt.Sprintf("it needs %s of memory, and %s may be used", progress.Bytes(e.Need), progress.Bytes(e.Have))
}

// A Budget is the memory of one process, which its jobs share. It is safe for
// concurrent use. The nil Budget is what the machine has free, for each job anew.
type Budget struct {
	limit     int64
	limitHeap func(bytes int64)
	machine   func() machine

	mu     sync.Mutex
	jobs   int
	wanted int64 // by those jobs together
	pools  *pools
}

// pools are set up when the first job begins, and last until the last one ends.
type pools struct {
	limit int64 // of the process
	base  int64 // what the heap holds without the jobs
	// heap is the anonymous memory for tasks. pages is what the machine has for
	// that and for spilled buffers, so that two tasks do not evict each other.
	heap, pages         *semaphore.Weighted
	heapSize, pagesSize int64
}

// NewBudget returns a budget of limit bytes or, for 0, of what is free when a
// job begins. limitHeap, if not nil, is told how large the Go heap should be at
// most, and 0 when it no longer matters; its calls never overlap. Left alone,
// the garbage collector lets the heap grow to twice what is in use.
func NewBudget(limit int64, limitHeap func(bytes int64)) *Budget {
	if limitHeap == nil {
		limitHeap = func(int64) {}
	}
	return &Budget{limit: limit, limitHeap: limitHeap, machine: func() machine { return readMachine(os.DirFS("/")) }}
}

func (b *Budget) orMachine() *Budget {
	if b == nil {
		return NewBudget(0, nil)
	}
	return b
}

// measure returns the limit of the process, and what the machine has free.
func (b *Budget) measure() (limit, free int64) {
	m := b.machine()
	// Code, and files on their way to the disk, need pages too.
	free = min(m.free, m.enforced)
	free -= min(free/8, 256<<20)
	if b.limit == 0 {
		return free, free
	}
	return min(b.limit, m.enforced), free
}

// usable is how much of a limit may be in use. The rest is for garbage.
func usable(limit int64) int64 { return limit - limit/16 }

// Limit returns the limit under which the process can hold n bytes in its tasks.
func Limit(n int64) int64 { return (n + Program) * 16 / 15 }

// Check returns a [ShortError] if the budget is below need, a result of [Limit].
func (b *Budget) Check(need int64) error {
	b = b.orMachine()
	if limit, _ := b.measure(); need > limit {
		return &ShortError{need, limit}
	}
	return nil
}

// Tasks returns how many tasks with that result of [Limit] can run at once.
func (b *Budget) Tasks(need int64) int {
	limit, _ := b.orMachine().measure()
	return int(min(max(usable(limit)-Program, 0)/max(usable(need)-Program, 1), 1<<20))
}

// A Job is work whose tasks reserve their memory.
type Job struct {
	budget *Budget
	pools  *pools
	wanted int64
	end    sync.Once
}

// Begin starts a job that would like to hold wanted bytes at once.
func (b *Budget) Begin(wanted int64) *Job {
	b = b.orMachine()
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.jobs == 0 {
		limit, free := b.measure()
		p := &pools{limit: limit, base: liveHeap() + otherHeap}
		p.heapSize = max(usable(limit)-p.base, 1)
		p.pagesSize = max(usable(free)-p.base, p.heapSize)
		p.heap, p.pages = semaphore.NewWeighted(p.heapSize), semaphore.NewWeighted(p.pagesSize)
		b.pools = p
	}
	b.count(1, wanted)
	return &Job{budget: b, pools: b.pools, wanted: wanted}
}

// Expect announces work that holds n bytes whatever the limit, until done is
// called, so that its garbage does not double that.
func (b *Budget) Expect(n int64) (done func()) {
	b = b.orMachine()
	set := func(bytes int64) {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.jobs == 0 {
			b.limitHeap(bytes)
		}
	}
	set(liveHeap() + otherHeap + n)
	return func() { set(0) }
}

func liveHeap() int64 {
	runtime.GC()
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	return int64(live[0].Value.Uint64())
}

// count adds jobs, or takes them away.
func (b *Budget) count(jobs int, wanted int64) {
	b.jobs += jobs
	b.wanted += wanted
	if b.jobs == 0 {
		b.limitHeap(0)
		return
	}
	// The collector's limit is soft, so it lies below the real one.
	b.limitHeap(b.pools.base + min(b.wanted+b.wanted/15, b.pools.heapSize))
}

// End ends the job. It may be called more than once.
func (j *Job) End() {
	j.end.Do(func() {
		j.budget.mu.Lock()
		defer j.budget.mu.Unlock()
		j.budget.count(-1, -j.wanted)
	})
}

// Check returns a [ShortError] if no task of the job can have least bytes.
func (j *Job) Check(least int64) error {
	if p := j.pools; least > p.heapSize {
		return &ShortError{Need: (least + p.base) * 16 / 15, Have: p.limit}
	}
	return nil
}

// A Grant is the anonymous memory that one task may hold.
type Grant struct {
	Size  int64
	pages int64
	job   *Job
}

// Reserve waits for the memory of a task that holds whole bytes, and can spill
// all but least of them. The task is given less than whole only if the job
// cannot have what it wanted. tasks is how many should then run at once.
func (j *Job) Reserve(ctx context.Context, least, whole int64, tasks int) (Grant, error) {
	p := j.pools
	if err := j.Check(least); err != nil {
		return Grant{}, err
	}
	g := Grant{Size: min(whole, p.heapSize), pages: min(whole, p.pagesSize), job: j}
	if j.Short() && whole <= p.pagesSize/2 {
		// The page cache has room for two such tasks, so spilling keeps the cores busy.
		g.Size = min(g.Size, max(least, p.heapSize/int64(max(tasks, 1))))
	}
	if err := p.pages.Acquire(ctx, g.pages); err != nil {
		return Grant{}, err
	}
	if err := p.heap.Acquire(ctx, g.Size); err != nil {
		p.pages.Release(g.pages)
		return Grant{}, err
	}
	return g, nil
}

// Short reports whether the job has less than it wanted.
func (j *Job) Short() bool { return j.wanted > j.pools.heapSize }

// Release gives the memory back. The task must no longer refer to it.
func (g Grant) Release() {
	if g.job.Short() {
		runtime.GC() // or the next task would allocate beside this one's garbage
	}
	g.job.pools.heap.Release(g.Size)
	g.job.pools.pages.Release(g.pages)
}

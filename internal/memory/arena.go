package memory

import (
	"errors"
	"fmt"
	"math"
	"runtime/debug"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
)

// An Arena hands out buffers: from the heap while it has room, and beyond that
// from unnamed files that it maps into memory. Such a buffer is said to spill.
// The nil Arena has no limit and writes nothing. An Arena is safe for concurrent use.
//
// Every goroutine that makes or touches the buffers must run under [Arena.Run],
// and no buffer may be touched after [Arena.Close].
type Arena struct {
	*space
	isScope  bool
	held     int64 // of the heap
	mappings [][]byte
	kept     []any
	// block is the part of a reused block that the arena may hand out.
	block []uint64
}

// space is what an arena shares with its scopes.
type space struct {
	dir   string
	guard *disk.Guard

	mu   sync.Mutex
	room int64
	// idle are the mappings of closed scopes. Using one again spares the page
	// faults of a new file, and gives the disk no further blocks to write.
	idle [][]byte
}

// leastSpilled is the smallest buffer that is worth a file.
const leastSpilled = 64 << 10

// NewArena returns an arena that holds room bytes of the heap, and spills to
// dir's filesystem as far as guard allows.
func NewArena(room int64, dir string, guard *disk.Guard) *Arena {
	return &Arena{space: &space{dir: dir, guard: guard, room: room}}
}

// NewReusing returns an arena with no limit, whose scopes each hand out the same
// block of size bytes before they take from the heap. Many short tasks thus make
// no garbage, and find their buffers in the processor's cache. Such an arena must
// not be used while one of its scopes is open.
func NewReusing(size int64) *Arena {
	return &Arena{space: &space{room: math.MaxInt64}, block: Table[uint64](int(size / wordSize))}
}

const wordSize = 8

// Scope returns an arena that shares a's room, for buffers with a shorter life.
func (a *Arena) Scope() *Arena {
	if a == nil {
		return nil
	}
	return &Arena{space: a.space, isScope: true, block: a.block}
}

// Close frees the buffers that were made from a itself.
func (a *Arena) Close() {
	if a == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.idle = append(a.idle, a.mappings...)
	if !a.isScope {
		a.dropIdle()
	}
	a.room += a.held
	a.held, a.mappings, a.kept = 0, nil, nil
}

func (s *space) dropIdle() {
	for _, m := range s.idle {
		_ = unix.Munmap(m) // it fails only for what is no mapping
	}
	s.idle = nil
}

// Keep keeps v alive until a is closed, so that a's buffers may point to it.
func (a *Arena) Keep(v any) {
	if a == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.kept = append(a.kept, v)
}

// Make returns n zero values. The garbage collector does not look into files
// or reused blocks, so they may point only to what [Arena.Keep] holds. If no file
// can be made, the enclosing [Arena.Run] ends with the error.
func Make[T any](a *Arena, n int) []T {
	var element T
	size := int64(n) * int64(unsafe.Sizeof(element))
	if words := a.reuse(size); len(words) > 0 {
		return unsafe.Slice((*T)(unsafe.Pointer(&words[0])), n)
	}
	if a == nil || a.take(size) {
		return Table[T](n)
	}
	mapping, err := a.spill(size)
	if err != nil {
		panic(spillError{fmt.Errorf("make a temporary file for what does not fit in memory: %w", err)})
	}
	return unsafe.Slice((*T)(unsafe.Pointer(&mapping[0])), n)
}

// Clone returns a copy of s that is made as by [Make].
func Clone[T any](a *Arena, s []T) []T {
	clone := Make[T](a, len(s))
	copy(clone, s)
	return clone
}

type spillError struct{ error }

// reuse returns size zero bytes from the block, or nothing if it has too few left.
func (a *Arena) reuse(size int64) []uint64 {
	if a == nil {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	n := (size + wordSize - 1) / wordSize
	if n > int64(len(a.block)) {
		return nil
	}
	words := a.block[:n]
	a.block = a.block[n:]
	clear(words)
	return words
}

// take reports whether a buffer is to come from the heap, and counts it if so.
func (a *Arena) take(size int64) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	// A large buffer leaves half of the room to the many small ones after it.
	if size >= leastSpilled && size > a.room/2 {
		return false
	}
	a.room -= size
	a.held += size
	return true
}

// takeIdle returns the smallest idle mapping that has size bytes. If there is none
// it drops them all, so that the files do not add up.
func (a *Arena) takeIdle(size int64) []byte {
	a.mu.Lock()
	defer a.mu.Unlock()
	slices.SortFunc(a.idle, func(x, y []byte) int { return len(x) - len(y) })
	i := slices.IndexFunc(a.idle, func(m []byte) bool { return int64(len(m)) >= size })
	if i < 0 {
		a.dropIdle()
		return nil
	}
	mapping := a.idle[i]
	a.idle, a.mappings = slices.Delete(a.idle, i, i+1), append(a.mappings, mapping)
	return mapping
}

func (a *Arena) spill(size int64) ([]byte, error) {
	if mapping := a.takeIdle(size); mapping != nil {
		clear(mapping[:size])
		return mapping, nil
	}
	size += size / 8 // so that it also serves the next buffer of about this size
	if err := a.guard.Need(size); err != nil {
		return nil, err
	}
	f, err := disk.Scratch(a.dir)
	if err != nil {
		return nil, err
	}
	defer f.Close() // the mapping keeps the file
	// With its blocks reserved, a full disk is an error here and not a fault later.
	if err = f.Allocate(size); errors.Is(err, unix.EOPNOTSUPP) {
		err = f.Truncate(size)
	}
	if err != nil {
		return nil, err
	}
	mapping, err := unix.Mmap(int(f.Fd()), 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map it: %w", err)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.mappings = append(a.mappings, mapping)
	return mapping, nil
}

// ErrFault means that the kernel could not provide a page of a spilled buffer.
var ErrFault = errors.New("a temporary file could not be read or written: the disk is full or failing")

// Run calls work, and returns its error or that of a buffer which could not be
// made, read or written.
func (a *Arena) Run(work func() error) (err error) {
	if a == nil {
		return work()
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true)) // for this goroutine alone
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case spillError:
			err = cause.error
		case interface{ Addr() uintptr }:
			err = ErrFault
		default:
			panic(cause)
		}
	}()
	return work()
}

package memory

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Table returns n zero values from the heap. It asks for huge pages if they are
// many, which spares most page faults and walks of the page tables.
func Table[T any](n int) []T {
	table := make([]T, n)
	if size := n * int(unsafe.Sizeof(table[0])); size >= 4<<20 {
		_ = unix.Madvise(unsafe.Slice((*byte)(unsafe.Pointer(&table[0])), size), unix.MADV_HUGEPAGE) // only a hint
	}
	return table
}

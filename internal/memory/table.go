package cm

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// newTable returns n zero entries that will be used in no order. Huge pages
// spare most of those uses a walk of the page tables.
func newTable[T any](n int) []T {
	table := make([]T, n)
	if size := n * int(unsafe.Sizeof(table[0])); size >= 4<<20 {
		_ = unix.Madvise(unsafe.Slice((*byte)(unsafe.Pointer(&table[0])), size), unix.MADV_HUGEPAGE) // only a hint
	}
	return table
}

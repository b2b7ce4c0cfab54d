package tardiff

import (
	"bufio"
	"encoding/binary"

	"github.com/sheaf/sheaf/internal/delta/match"
)

// minCopy is the shortest equal run that interrupts an addition. Below it,
// zeros compress better than two more operations do.
const minCopy = 512

// An opWriter writes operations, leaving out those that change nothing. A
// failure to write shows when out is flushed.
type opWriter struct {
	out    *bufio.Writer
	source *source
	offset int64
	opened []*source // in order, with repeats
}

func (w *opWriter) op(code opcode, n int64, data []byte) {
	_, _ = w.out.Write(binary.AppendUvarint(append(w.out.AvailableBuffer(), byte(code)), uint64(n)))
	_, _ = w.out.Write(data)
}

func (w *opWriter) data(p []byte) {
	if len(p) > 0 {
		w.op(opData, int64(len(p)), p)
	}
}

func (w *opWriter) moveTo(s *source, offset int64) {
	if s != w.source {
		w.op(opOpen, int64(len(s.Path)), []byte(s.Path))
		w.source, w.offset, w.opened = s, 0, append(w.opened, s)
	}
	if offset != w.offset {
		w.op(opSeek, offset, nil)
		w.offset = offset
	}
}

func (w *opWriter) copy(n int64) {
	w.op(opCopy, n, nil)
	w.offset += n
}

// patch turns old, the source's bytes at the current offset, into target. It
// overwrites old. No addition is longer than a window, which keeps it well
// within the 100 MiB that upstream's decoders take.
func (w *opWriter) patch(target, old []byte) {
	for len(target) > 0 {
		n := match.CommonPrefix(target, old)
		if n >= minCopy || n == len(target) {
			w.copy(int64(n))
		} else {
			n = untilEqualRun(target, old)
			for i, b := range target[:n] {
				old[i] = b - old[i]
			}
			w.op(opAdd, int64(n), old[:n])
			w.offset += int64(n)
		}
		target, old = target[n:], old[n:]
	}
}

// untilEqualRun returns where a and b first agree for minCopy bytes, or their length.
func untilEqualRun(a, b []byte) int {
	for at := 0; at < len(a); {
		n := match.CommonPrefix(a[at:], b[at:])
		if n >= minCopy {
			return at
		}
		at += n + 1
	}
	return len(a)
}

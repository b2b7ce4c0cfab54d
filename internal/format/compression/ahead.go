package compression

import "io"

const (
	aheadBuffers = 4
	aheadSize    = 256 << 10
)

// ReadAhead reads r on a goroutine of its own, a bounded way ahead, so that
// decompressing and consuming a stream take a core each. Close waits for that
// goroutine, after which r is the caller's again.
func ReadAhead(r io.Reader) io.ReadCloser {
	a := &ahead{full: make(chan []byte, aheadBuffers), free: make(chan []byte, aheadBuffers), stop: make(chan struct{})}
	for range aheadBuffers {
		a.free <- nil
	}
	go a.fill(r)
	return a
}

type ahead struct {
	full, free chan []byte
	stop       chan struct{}
	stopped    bool
	err        error // set before full is closed
	held, rest []byte
}

func (a *ahead) fill(r io.Reader) {
	defer close(a.full)
	for a.err == nil {
		var buffer []byte
		select {
		case <-a.stop:
			a.err = io.ErrClosedPipe
			return
		case buffer = <-a.free:
		}
		if buffer == nil {
			buffer = make([]byte, 0, aheadSize)
		}
		for len(buffer) < aheadSize && a.err == nil {
			var n int
			n, a.err = r.Read(buffer[len(buffer):aheadSize])
			buffer = buffer[:len(buffer)+n]
		}
		a.full <- buffer
	}
}

func (a *ahead) Read(p []byte) (int, error) {
	for len(a.rest) == 0 {
		if a.held != nil {
			a.free <- a.held[:0]
		}
		var ok bool
		if a.held, ok = <-a.full; !ok {
			return 0, a.err
		}
		a.rest = a.held
	}
	n := copy(p, a.rest)
	a.rest = a.rest[n:]
	return n, nil
}

func (a *ahead) Close() error {
	if !a.stopped {
		a.stopped = true
		close(a.stop)
	}
	for range a.full { // until fill has ended
	}
	a.rest = nil
	return nil
}

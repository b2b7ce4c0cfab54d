package registry

import (
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// A meter counts and paces the bytes of many connections.
type meter struct {
	rate     int64 // bytes per second, or 0
	received atomic.Int64

	mu   sync.Mutex
	paid time.Time // when the bytes moved so far will be within the rate
}

// burst is how much unused allowance is kept. It makes up for late timers.
const burst = 50 * time.Millisecond

// charge accounts for n bytes and returns how long to pause for them.
func (m *meter) charge(n int, now time.Time) time.Duration {
	if m.rate <= 0 {
		return 0
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if earliest := now.Add(-burst); m.paid.Before(earliest) {
		m.paid = earliest
	}
	m.paid = m.paid.Add(time.Duration(int64(n) * int64(time.Second) / m.rate))
	return m.paid.Sub(now)
}

// step shortens p to what may move at once, so that the flow stays even.
func (m *meter) step(p []byte) []byte {
	if m.rate <= 0 {
		return p
	}
	return p[:min(int64(len(p)), m.rate/20+1)]
}

func (m *meter) wrap(conn net.Conn, stall time.Duration) net.Conn {
	return &meteredConn{Conn: conn, meter: m, stall: stall, closed: make(chan struct{})}
}

// A meteredConn fails once no byte has moved in either direction for a while.
// That catches a dead link at any stage without limiting a slow one.
type meteredConn struct {
	net.Conn
	meter     *meter
	stall     time.Duration
	closeOnce sync.Once
	closed    chan struct{}
}

func (c *meteredConn) Read(p []byte) (int, error) {
	if err := c.SetDeadline(time.Now().Add(c.stall)); err != nil {
		return 0, err
	}
	n, err := c.Conn.Read(c.meter.step(p))
	c.meter.received.Add(int64(n))
	c.pace(n)
	return n, err
}

func (c *meteredConn) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		if err := c.SetDeadline(time.Now().Add(c.stall)); err != nil {
			return written, err
		}
		var n int
		n, err = c.Conn.Write(c.meter.step(p[written:]))
		written += n
		c.pace(n)
	}
	return written, err
}

func (c *meteredConn) pace(n int) {
	if pause := c.meter.charge(n, time.Now()); pause > 0 {
		select {
		case <-time.After(pause):
		case <-c.closed:
		}
	}
}

func (c *meteredConn) Close() error {
	c.closeOnce.Do(func() { close(c.closed) })
	return c.Conn.Close()
}

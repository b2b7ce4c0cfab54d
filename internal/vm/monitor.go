package vm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
)

const (
	monitorTimeout  = 3 * time.Second
	maxMonitorBytes = 1 << 20
)

// dial connects to one of a VM's sockets, however long the store's path is.
func (m *Manager) dial(ctx context.Context, name, socket string) (net.Conn, error) {
	dir, err := disk.Open(m.instanceDir(name))
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	var dialer net.Dialer
	return dialer.DialContext(ctx, "unix", fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socket))
}

// reply is the part of QEMU's answers that sheaf reads.
type reply struct {
	Status string `json:"status"`
}

// monitor runs one command of the QEMU Machine Protocol.
func (m *Manager) monitor(ctx context.Context, name, command string) (reply, error) {
	ctx, cancel := context.WithTimeout(ctx, monitorTimeout)
	defer cancel()
	conn, err := m.dial(ctx, name, monitorSocket)
	if err != nil {
		return reply{}, fmt.Errorf("reach QEMU: %w", err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	answers := json.NewDecoder(io.LimitReader(conn, maxMonitorBytes))
	var result reply
	for _, command := range []string{"qmp_capabilities", command} {
		if _, err = fmt.Fprintf(conn, `{"execute":%q}`+"\n", command); err == nil {
			result, err = nextReply(answers)
		}
		if err != nil {
			return reply{}, fmt.Errorf("send %s to QEMU: %w", command, err)
		}
	}
	return result, nil
}

// nextReply passes over the greeting and events.
func nextReply(answers *json.Decoder) (reply, error) {
	for {
		var answer struct {
			Return *reply
			Error  *struct{ Desc string }
		}
		switch err := answers.Decode(&answer); {
		case err != nil:
			return reply{}, err
		case answer.Error != nil:
			return reply{}, fmt.Errorf("it said %q", answer.Error.Desc)
		case answer.Return != nil:
			return *answer.Return, nil
		}
	}
}

// runState is what a QEMU that has not ended is doing with its guest.
type runState int

const (
	runGoing  runState = iota // or it does not say
	runPaused                 // rather than fail a guest's write when the host's disk is full
	runBroken                 // KVM gave up, for good
)

func (m *Manager) runState(ctx context.Context, name string) runState {
	switch state, _ := m.monitor(ctx, name, "query-status"); state.Status {
	case "io-error", "paused":
		return runPaused
	case "internal-error":
		return runBroken
	}
	return runGoing
}

// ErrKVMFailed says that KVM opened, but could not run the guest.
var ErrKVMFailed = errors.New("KVM failed to run it, so stop it and start it emulated")

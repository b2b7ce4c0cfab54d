package bootctest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"slices"

	"golang.org/x/sys/unix"
)

// proxy is a running `skopeo experimental-image-proxy`. Requests and replies are
// JSON packets on a socket, and bulk data comes through pipes that replies carry.
type proxy struct {
	cmd    *exec.Cmd
	socket *net.UnixConn
	stderr bytes.Buffer
}

func startProxy(ctx context.Context, command, env []string) (*proxy, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), "proxy"), os.NewFile(uintptr(pair[1]), "proxy")
	defer ours.Close()
	defer theirs.Close()
	conn, err := net.FileConn(ours)
	if err != nil {
		return nil, err
	}
	p := &proxy{cmd: exec.CommandContext(ctx, command[0], command[1:]...), socket: conn.(*net.UnixConn)}
	p.cmd.Stdin, p.cmd.Stderr, p.cmd.Env = theirs, &p.stderr, slices.Concat(os.Environ(), env)
	if err := p.cmd.Start(); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return p, nil
}

// close ends skopeo, and reports what it printed if it failed.
func (p *proxy) close() error {
	_, _ = p.socket.Write([]byte(`{"method":"Shutdown","args":[]}`)) // it has no reply, and closing the socket does as well
	_ = p.socket.Close()
	if err := p.cmd.Wait(); err != nil {
		return fmt.Errorf("skopeo: %w: %s", err, &p.stderr)
	}
	return nil
}

// call runs a method, and returns its value and the data from its pipe, if it has one.
func call[Value any](p *proxy, method string, args ...any) (Value, []byte, error) {
	var reply struct {
		Success bool
		Value   Value
		PipeID  uint32
		Error   string
	}
	packet, pipe, err := p.exchange(method, args)
	if err != nil {
		return reply.Value, nil, fmt.Errorf("%s: %w", method, err)
	}
	if pipe != nil {
		defer pipe.Close()
	}
	if err := json.Unmarshal(packet, &reply); err != nil {
		return reply.Value, nil, fmt.Errorf("%s: %w", method, err)
	}
	if !reply.Success {
		return reply.Value, nil, fmt.Errorf("%s: %s", method, reply.Error)
	}
	if pipe == nil {
		return reply.Value, nil, nil
	}
	// skopeo closes the pipe only when it is asked to finish it, and only then
	// says whether the data was whole and had the right digest.
	finished := make(chan error, 1)
	go func() {
		_, _, err := call[json.RawMessage](p, "FinishPipe", reply.PipeID)
		finished <- err
	}()
	data, err := io.ReadAll(pipe)
	return reply.Value, data, errors.Join(<-finished, err)
}

func (p *proxy) exchange(method string, args []any) (reply []byte, pipe *os.File, err error) {
	request, err := json.Marshal(map[string]any{"method": method, "args": append([]any{}, args...)})
	if err != nil {
		return nil, nil, err
	}
	if _, err := p.socket.Write(request); err != nil {
		return nil, nil, err
	}
	const maxPacket = 32 << 10
	reply, control := make([]byte, maxPacket), make([]byte, unix.CmsgSpace(4))
	n, controlLen, _, _, err := p.socket.ReadMsgUnix(reply, control)
	if err != nil {
		return nil, nil, err
	}
	if controlLen == 0 {
		return reply[:n], nil, nil
	}
	messages, err := unix.ParseSocketControlMessage(control[:controlLen])
	if err != nil {
		return nil, nil, err
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err != nil {
		return nil, nil, err
	}
	return reply[:n], os.NewFile(uintptr(fds[0]), "pipe"), nil
}

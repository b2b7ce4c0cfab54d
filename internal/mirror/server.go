package mirror

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log"
	"math"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/progress"
)

// DefaultAddress is on loopback, and has a port that only root can take. So no
// other user can stand in for the mirror while it is not running.
const DefaultAddress = "127.0.0.1:743"

// Limits on clients.
const (
	maxClients    = 1024
	maxHeaderSize = 32 << 10
	readTimeout   = 30 * time.Second
	idleTimeout   = 2 * time.Minute
	// deafTimeout drops a client that has stopped reading.
	deafTimeout = 10 * time.Minute
)

// Errors in the setup of a server.
var (
	ErrExposed  = errors.New("other machines could reach the mirror, and through it every image that it can pull")
	ErrNeedsTLS = errors.New("a login or a client certificate needs TLS")
)

// ServerOptions say how a mirror is reached.
type ServerOptions struct {
	// Address is HOST:PORT. A socket that systemd has passed takes its place.
	Address string
	// Certificate and Key are PEM files, which turn TLS on. ClientCA has the
	// authorities whose certificates let a client in.
	Certificate, Key, ClientCA string
	// ExitWhenIdle, unless 0, ends the server after so long without work.
	ExitWhenIdle time.Duration
}

// A Server is a socket that a mirror can be served on.
type Server struct {
	opts     ServerOptions
	listener net.Listener
	tls      *tls.Config
}

// Listen opens the socket. It refuses one that other machines could reach, unless
// access says who they must be, or that they may be anyone.
func Listen(opts ServerOptions, access Access) (*Server, error) {
	s := &Server{opts: opts}
	guarded := access.Htpasswd != "" || access.Certificates
	var err error
	if opts.Certificate != "" || opts.Key != "" {
		s.tls, err = loadTLS(opts)
	} else if guarded {
		err = ErrNeedsTLS
	}
	if err != nil {
		return nil, err
	}
	s.listener, err = listen(opts.Address, func(address net.Addr) error {
		if tcp, ok := address.(*net.TCPAddr); guarded || access.Everyone || ok && tcp.IP.IsLoopback() {
			return nil
		}
		return fmt.Errorf("listen on %s: %w", address, ErrExposed)
	})
	return s, err
}

func listen(text string, allow func(net.Addr) error) (net.Listener, error) {
	const firstPassed = 3 // as sd_listen_fds(3) has it
	if !FromSystemd() {
		address, err := net.ResolveTCPAddr("tcp", text)
		if err != nil {
			return nil, fmt.Errorf("listen on %q, which should be HOST:PORT: %w", text, err)
		}
		if address.IP == nil {
			address.IP = net.IPv4(127, 0, 0, 1)
		}
		if err := allow(address); err != nil {
			return nil, err
		}
		return net.ListenTCP("tcp", address)
	}
	if n := os.Getenv("LISTEN_FDS"); n != "1" {
		return nil, fmt.Errorf("systemd has passed %s sockets, and the mirror takes one", n)
	}
	socket := os.NewFile(firstPassed, "the socket from systemd")
	defer socket.Close()
	listener, err := net.FileListener(socket)
	if err != nil {
		return nil, err
	}
	if err := allow(listener.Addr()); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func loadTLS(opts ServerOptions) (*tls.Config, error) {
	pair, err := tls.LoadX509KeyPair(opts.Certificate, opts.Key)
	if err != nil {
		return nil, fmt.Errorf("load the mirror's certificate and key: %w", err)
	}
	config := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	if opts.ClientCA == "" {
		return config, nil
	}
	authorities, err := os.ReadFile(opts.ClientCA)
	if err != nil {
		return nil, err
	}
	config.ClientAuth, config.ClientCAs = tls.VerifyClientCertIfGiven, x509.NewCertPool()
	if !config.ClientCAs.AppendCertsFromPEM(authorities) {
		return nil, fmt.Errorf("%s holds no certificate", opts.ClientCA)
	}
	return config, nil
}

// FromSystemd reports whether systemd has passed the socket, so that a client may be waiting.
func FromSystemd() bool { return os.Getenv("LISTEN_PID") == strconv.Itoa(os.Getpid()) }

// Address is where the server listens, with the port that it was given.
func (s *Server) Address() string { return s.listener.Addr().String() }

// Close closes the socket.
func (s *Server) Close() error { return s.listener.Close() }

// Serve serves m until ctx ends, or m has been idle for long enough.
func (s *Server) Serve(ctx context.Context, m *Mirror) error {
	clients := &boundedListener{Listener: s.listener, places: semaphore.NewWeighted(maxClients), ctx: ctx}
	server := &http.Server{
		Handler: m, ReadHeaderTimeout: readTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderSize,
		ErrorLog: log.New(debugLog{ctx}, "", 0), ConnState: clients.note,
	}
	var listener net.Listener = clients
	if s.tls != nil {
		listener = tls.NewListener(clients, s.tls)
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	defer server.Close()
	for {
		wait := time.Duration(math.MaxInt64)
		if s.opts.ExitWhenIdle > 0 {
			if wait = s.opts.ExitWhenIdle - m.activity.idleFor(); wait <= 0 {
				// A request that comes just now is still answered.
				return server.Shutdown(ctx)
			}
		}
		select {
		case err := <-failed:
			if ctx.Err() != nil {
				return nil
			}
			return err
		case <-ctx.Done():
			return nil
		case <-time.After(wait):
		}
	}
}

// A boundedListener leaves further clients in the kernel's queue. It does not
// wrap their connections, so files are still sent without being copied.
type boundedListener struct {
	net.Listener
	places *semaphore.Weighted
	ctx    context.Context
}

func (l *boundedListener) Accept() (net.Conn, error) {
	if err := l.places.Acquire(l.ctx, 1); err != nil {
		return nil, net.ErrClosed
	}
	conn, err := l.Listener.Accept()
	if err != nil {
		l.places.Release(1)
		return nil, err
	}
	if raw, err := conn.(syscall.Conn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deafTimeout.Milliseconds()))
		})
	}
	return conn, nil
}

func (l *boundedListener) note(_ net.Conn, state http.ConnState) {
	if state == http.StateClosed {
		l.places.Release(1)
	}
}

// debugLog takes the HTTP server's remarks. podman tries TLS first on every
// mirror, so most are of no concern.
type debugLog struct{ ctx context.Context }

func (l debugLog) Write(p []byte) (int, error) {
	if line := strings.TrimSpace(string(p)); strings.Contains(line, "panic") {
		progress.Warnf(l.ctx, "%s", line)
	} else {
		progress.Debugf(l.ctx, "%s", line)
	}
	return len(p), nil
}

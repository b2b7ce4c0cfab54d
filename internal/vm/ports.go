package vm

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// Port is a port of the host that leads to one of the guest.
type Port struct {
	Host     netip.AddrPort `json:"host"`
	Guest    uint16         `json:"guest"`
	Protocol string         `json:"protocol"` // tcp or udp
}

// ParsePort reads [ADDRESS:]HOST:GUEST[/tcp|/udp]. Without an address the port
// is bound to 127.0.0.1, so that only this machine reaches the guest.
func ParsePort(text string) (Port, error) {
	ports, protocol, named := strings.Cut(text, "/")
	if !named {
		protocol = "tcp"
	}
	parts := strings.Split(ports, ":")
	if len(parts) == 2 {
		parts = slices.Insert(parts, 0, "127.0.0.1")
	}
	if len(parts) != 3 {
		return Port{}, errors.New("write a port as HOST:GUEST or IPV4-ADDRESS:HOST:GUEST, such as 2222:22")
	}
	address, err := netip.ParseAddr(parts[0])
	if err != nil {
		return Port{}, fmt.Errorf("%q is not an IPv4 address", parts[0])
	}
	host, hostErr := strconv.ParseUint(parts[1], 10, 16)
	guest, guestErr := strconv.ParseUint(parts[2], 10, 16)
	if hostErr != nil || guestErr != nil {
		return Port{}, errPortNumber
	}
	p := Port{netip.AddrPortFrom(address, uint16(host)), uint16(guest), protocol}
	return p, p.check()
}

var errPortNumber = errors.New("a port is a number from 1 to 65535")

func (p Port) check() error {
	switch {
	case !p.Host.Addr().Is4():
		return errors.New("a port is published on an IPv4 address")
	case p.Host.Port() == 0 || p.Guest == 0:
		return errPortNumber
	case p.Protocol != "tcp" && p.Protocol != "udp":
		return fmt.Errorf("a port's protocol is tcp or udp, not %q", p.Protocol)
	}
	return nil
}

// String writes p as ParsePort reads it.
func (p Port) String() string { return fmt.Sprintf("%s:%d/%s", p.Host, p.Guest, p.Protocol) }

// overlaps reports whether the two cannot be bound at once.
func (p Port) overlaps(q Port) bool {
	a, b := p.Host.Addr(), q.Host.Addr()
	return p.Protocol == q.Protocol && p.Host.Port() == q.Host.Port() && (a == b || a.IsUnspecified() || b.IsUnspecified())
}

func (h Hardware) checkPorts() error {
	if len(h.Ports) > 0 && h.Network == NoNetwork {
		return errors.New("a VM without a network can publish no ports")
	}
	for i, p := range h.Ports {
		if err := p.check(); err != nil {
			return err
		}
		if slices.ContainsFunc(h.Ports[:i], p.overlaps) {
			return fmt.Errorf("port %d of the host is published twice", p.Host.Port())
		}
	}
	return nil
}

// userNetwork is the value of QEMU's -netdev for its NAT.
func userNetwork(ports []Port) string {
	options := []string{"user", "id=net"}
	for _, p := range ports {
		options = append(options, fmt.Sprintf("hostfwd=%s:%s-:%d", p.Protocol, p.Host, p.Guest))
	}
	return strings.Join(options, ",")
}

// checkFree says why the port cannot be bound, which QEMU would not.
func (p Port) checkFree() error {
	var listener io.Closer
	var err error
	if p.Protocol == "udp" {
		listener, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(p.Host))
	} else {
		listener, err = net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(p.Host))
	}
	if err != nil {
		return fmt.Errorf("publish port %d of the guest: %w", p.Guest, err)
	}
	return listener.Close()
}

package mirror

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

// The messages of sock_diag(7), by which the kernel describes a socket.
type (
	socketID struct {
		SourcePort, DestinationPort [2]byte
		Source, Destination         [16]byte
		Interface                   uint32
		Cookie                      [2]uint32
	}
	socketQuery struct {
		Header                          unix.NlMsghdr
		Family, Protocol, Extensions, _ uint8
		States                          uint32
		ID                              socketID
	}
	socketAnswer struct {
		Header                                   unix.NlMsghdr
		Family, State, Timer, Retransmits        uint8
		ID                                       socketID
		Expires, ReadQueue, WriteQueue, UID, Ino uint32
	}
)

// socketOwner returns the user who opened the local TCP connection from one
// address to another.
func socketOwner(from, to netip.AddrPort) (uint32, error) {
	const all, established = math.MaxUint32, 1
	query := socketQuery{Family: unix.AF_INET6, Protocol: unix.IPPROTO_TCP, States: all, ID: socketID{Cookie: [2]uint32{all, all}}}
	query.Header = unix.NlMsghdr{Len: uint32(binary.Size(query)), Type: unix.SOCK_DIAG_BY_FAMILY, Flags: unix.NLM_F_REQUEST}
	if from.Addr().Unmap().Is4() {
		query.Family = unix.AF_INET
	}
	binary.BigEndian.PutUint16(query.ID.SourcePort[:], from.Port())
	binary.BigEndian.PutUint16(query.ID.DestinationPort[:], to.Port())
	copy(query.ID.Source[:], from.Addr().Unmap().AsSlice())
	copy(query.ID.Destination[:], to.Addr().Unmap().AsSlice())

	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return 0, err
	}
	netlink := os.NewFile(uintptr(fd), "sock_diag")
	defer netlink.Close()
	if err := binary.Write(netlink, binary.NativeEndian, query); err != nil {
		return 0, err
	}
	// The kernel answers in one datagram, and what is not read of it is dropped.
	datagram := make([]byte, 4096)
	n, err := netlink.Read(datagram)
	var answer socketAnswer
	if err == nil {
		_, err = binary.Decode(datagram[:n], binary.NativeEndian, &answer)
	}
	// A socket that its owner has closed seems to be root's, and for one that does
	// not exist the kernel may describe a listener.
	if err != nil || answer.Header.Type != unix.SOCK_DIAG_BY_FAMILY || answer.State != established || answer.Ino == 0 {
		return 0, fmt.Errorf("the kernel knows no open connection from %s", from)
	}
	return answer.UID, nil
}

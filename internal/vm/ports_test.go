package vm

import (
	"context"
	"net"
	"runtime"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

func TestParsePort(t *testing.T) {
	for text, want := range map[string]string{
		"2222:22": "127.0.0.1:2222:22/tcp", "0.0.0.0:80:8080": "0.0.0.0:80:8080/tcp", "5353:53/udp": "127.0.0.1:5353:53/udp",
	} {
		if got, err := ParsePort(text); err != nil || got.String() != want {
			t.Errorf("%s is %s, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		"22": "HOST:GUEST", "[::1]:1:2": "IPV4", ":1:2": "IPv4", "localhost:1:2": "IPv4", "0:22": "1 to 65535", "1:65536": "1 to 65535",
		"1-3:1-3": "1 to 65535", "1:2/sctp": "tcp or udp", "1:2/tcp,smb=/": "tcp or udp",
	} {
		_, err := ParsePort(text)
		testkit.WantError(t, err, want)
	}
}

func FuzzParsePort(f *testing.F) {
	f.Add("10.0.0.1:2222:22/udp")
	f.Fuzz(func(t *testing.T, text string) {
		if p, err := ParsePort(text); err == nil {
			if again, err := ParsePort(p.String()); err != nil || again != p {
				t.Fatalf("%q is %s, and then %s, %v", text, p, again, err)
			}
		}
	})
}

func TestPortsThatCannotWork(t *testing.T) {
	local, _ := ParsePort("2222:22")
	everywhere, _ := ParsePort("0.0.0.0:2222:80")
	testkit.WantError(t, Hardware{Ports: []Port{local, everywhere}}.Check(), "twice")
	testkit.WantError(t, Hardware{Ports: []Port{local}, Network: NoNetwork}.Check(), "without a network")
}

func TestQEMUListensOnAPublishedPort(t *testing.T) {
	if runtime.GOARCH != "amd64" {
		t.Skip("the test's guest is x86 code")
	}
	testkit.Need(t, "qemu-system-x86_64")
	taken, err := net.Listen("tcp4", "127.0.0.1:0")
	testkit.Check(t, err)
	port, err := ParsePort(taken.Addr().String() + ":22")
	testkit.Check(t, err)
	f, hardware := newFixture(t), small
	hardware.Network, hardware.Ports = UserNetwork, []Port{port}
	_, err = f.Create(t.Context(), "a", f.bootable(testkit.File("usr/lib/modules/"+testkit.KernelVersion+"/vmlinuz", echoKernel())), hardware, "")
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, f.halt(context.Background(), "a", 0)) })

	_, err = f.Snapshot(t.Context(), "a", "s", "")
	testkit.Check(t, err)
	if clone, err := f.Clone(t.Context(), "b", "s", Hardware{}); err != nil || slices.Contains(clone.Ports, port) {
		t.Errorf("a clone would compete for its source's port: %+v, %v", clone, err)
	}

	testkit.WantError(t, f.Start(t.Context(), "a", emulated), port.Host.String(), "already in use")
	testkit.Check(t, taken.Close())
	testkit.Check(t, f.Start(t.Context(), "a", emulated))
	conn, err := net.Dial("tcp4", port.Host.String())
	testkit.Check(t, err)
	testkit.Check(t, conn.Close())
}

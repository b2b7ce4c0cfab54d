package main

import (
	"bytes"
	"net/http/httptest"
	"os"
	"os/exec"
	"time"

	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func init() { suites["fleet"] = benchFleet }

const megabit = 1_000_000 / 8 // in bytes

// A fleet is docker-registry behind a proxy, with two versions of an image.
type fleet struct {
	*B
	proxy *registrytest.Proxy
	// host is the proxy's address, and backend the registry's own.
	host, backend string
	from, to      string
}

func newFleet(b *B) fleet {
	b.Need("docker-registry")
	backend, stop, err := registrytest.StartDistribution(b.TempDir())
	b.Check(err)
	b.Cleanup(stop)
	f := fleet{B: b, backend: backend, proxy: registrytest.NewProxy(registrytest.Forward(backend))}
	server := httptest.NewServer(f.proxy)
	b.Cleanup(server.Close)
	f.host = server.Listener.Addr().String()
	f.from, f.to = f.host+"/os:old", f.host+"/os:new"

	pair, ci := pairs[0], b.TempDir()
	f.sheaf(ci, "push", b.Archive(pair.Old), f.from)
	f.sheaf(ci, "push", b.Archive(pair.New), f.to)
	return f
}

func benchFleet(b *B) {
	f := newFleet(b)
	b.LimitTime("Publish of the delta from host-13 to host-13-updated, with parses", f.sheaf(b.TempDir(), "delta", "publish", f.to, "--from", f.from).Wall, 0)

	_, size := f.moving(b.TempDir(), 0, f.to)
	layers, layerBytes := f.moving(f.device(), 20*megabit, f.to, "--layers-only")
	var device string
	var deltaBytes int64
	delta := b.Median(func() (s Sample) {
		device = f.device()
		s, deltaBytes = f.moving(device, 20*megabit, f.to)
		return s
	})
	b.CompareSize("Update by layers: bytes moved", layerBytes, "whole image", size, 0)
	b.CompareSize("Update by plain pull: bytes moved", deltaBytes, "whole image", size, 0.07)
	b.LimitSize("Update by plain pull: peak RSS", delta.RSS, 400e6)
	b.CompareTime("Update by plain pull at 20 Mbit/s", delta.Wall, "layer pull", layers.Wall, 0.6)
	b.LimitTime("Update by plain pull: CPU time", delta.CPU, 0)

	f.proxy.Inject(registrytest.TokenLogin(100))
	f.sheaf(device, "pull", f.to, "--creds", registrytest.User+":"+registrytest.Password)
	b.Add(Row{What: "Pull with nothing new: requests, with a token login", Unit: Count, Ours: float64(len(f.proxy.Requests())), Target: 3})

	device = b.TempDir()
	f.killPullAt(device, size*9/10)
	_, rest := f.moving(device, 0, f.to)
	b.CompareSize("Pull after one killed at 90%: bytes moved", rest, "whole image", size, 0.15)
}

func (f fleet) sheaf(store string, args ...string) Sample {
	return f.RunSheaf(store, append(args, "--tls-verify=false")...)
}

// device returns a store that holds the old image.
func (f fleet) device() string {
	store := f.TempDir()
	f.moving(store, 0, f.from)
	return store
}

// moving pulls over a link of the given speed, or an unlimited one, and
// returns the bytes that the registry sent too.
func (f fleet) moving(store string, speed int64, args ...string) (Sample, int64) {
	if f.proxy.Inject(); speed > 0 {
		f.proxy.Inject(registrytest.Throttle(speed))
	}
	sample := f.sheaf(store, append([]string{"pull"}, args...)...)
	return sample, f.proxy.Sent()
}

// killPullAt kills a pull of the new image once the registry has sent so many
// bytes. The link is slower than sheaf, as a real one is: else what counts as
// sent would be waiting in the kernel's buffers.
func (f fleet) killPullAt(store string, sent int64) {
	f.proxy.Inject(registrytest.Throttle(100 * megabit))
	cmd := exec.Command(f.Sheaf, "--store", store, "-q", "pull", "--tls-verify=false", f.to)
	var stderr bytes.Buffer
	cmd.Env, cmd.Stderr = append(os.Environ(), f.Env...), &stderr
	f.Check(cmd.Start())
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for f.proxy.Sent() < sent {
		select {
		case err := <-ended:
			f.Fatalf("the pull ended before it was killed: %v\n%s", err, &stderr)
		case <-time.After(time.Millisecond):
		}
	}
	f.Check(cmd.Process.Kill())
	<-ended //nolint:errcheck // it was killed
}

package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func init() { suites["mirror"] = benchMirror }

// benchMirror has an unchanged skopeo fetch patch13 through `sheaf serve`.
func benchMirror(b *B) {
	b.Need("skopeo")
	f, pair := newFleet(b), pairs[0]
	f.sheaf(b.TempDir(), "delta", "publish", f.to, "--from", f.from)
	f.proxy.Inject()
	f.skopeo(b.TempDir(), "", f.to)
	whole, layout := f.proxy.Sent(), b.TempDir()
	f.skopeo(layout, "", f.from)

	// update times skopeo's copy of the new image into a layout that has the old one.
	update := func(mirror string) (time.Duration, int64) {
		dir := b.TempDir()
		b.Run("cp", "-al", layout+"/.", dir)
		f.proxy.Inject(registrytest.Throttle(20 * megabit))
		start := time.Now()
		f.skopeo(dir, mirror, f.to)
		return time.Since(start), f.proxy.Sent()
	}
	direct, _ := update("")

	storage := b.TempDir()
	b.Run("skopeo", "--insecure-policy", "copy", "--quiet", "oci-archive:"+b.Archive(pair.Old),
		"containers-storage:[overlay@"+storage+"/root+"+storage+"/run:overlay.skip_mount_home=true]localhost/os:old")
	host := f.serve(b.TempDir(), "--container-storage", storage+"/root", "--cache-dir", b.TempDir())
	took, sent := update(host)
	b.CompareSize("On a podman host: bytes from the registry", sent, "whole image", whole, 0.025)
	b.CompareTime("On a podman host: skopeo copy at 20 Mbit/s", took, "without the mirror", direct, 0.6)

	store := f.device()
	gateway := f.serve(store)
	took, sent = update(gateway)
	b.CompareSize("On a gateway: bytes from the registry", sent, "whole image", whole, 0.025)
	b.CompareTime("On a gateway: skopeo copy at 20 Mbit/s", took, "without the mirror", direct, 0.6)

	ready := f.largestNewLayer(store)
	ours := b.Median(func() Sample { return crowd(b, gateway, ready) })
	theirs := b.Median(func() Sample { return crowd(b, f.backend, ready) })
	// A throughput of at least 0.8 of the peer's is a time of at most 1.25.
	b.CompareTime("A ready layer to 50 clients at once", ours.Wall, "docker-registry", theirs.Wall, 1.25)
}

// skopeo copies an image into a layout, through a mirror unless that is empty.
func (f fleet) skopeo(layout, mirror, name string) {
	conf := fmt.Sprintf("[[registry]]\nlocation = %q\ninsecure = true\n", f.host)
	if mirror != "" {
		conf += fmt.Sprintf("[[registry.mirror]]\nlocation = %q\ninsecure = true\n", mirror)
	}
	path := filepath.Join(f.TempDir(), "registries.conf")
	f.Check(os.WriteFile(path, []byte(conf), 0o600))
	f.Run("skopeo", "--insecure-policy", "--registries-conf", path, "copy", "--quiet", "--preserve-digests", "docker://"+name, "oci:"+layout+":os")
}

// serve runs a mirror until the suite ends, and returns its address.
func (f fleet) serve(store string, args ...string) string {
	cmd := exec.Command(f.Sheaf, append([]string{"--store", store, "serve", "--listen", "127.0.0.1:0", "--upstream", f.host, "--tls-verify=false"}, args...)...)
	cmd.Env = append(os.Environ(), f.Env...)
	stderr, err := cmd.StderrPipe()
	f.Check(err)
	f.Check(cmd.Start())
	f.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	lines := bufio.NewScanner(stderr)
	lines.Scan()
	address, ok := strings.CutPrefix(lines.Text(), "listening on ")
	if !ok {
		f.Fatalf("sheaf serve: %s", lines.Text())
	}
	go func() {
		for lines.Scan() {
			f.Logf("%s", lines.Text())
		}
	}()
	return address
}

// A layer is one as `sheaf inspect --json` lists it.
type layer struct {
	Digest    string
	Size      int64
	ParseKept bool `json:"parse_kept"`
}

// largestNewLayer returns the largest layer of the new image that a gateway has restored.
func (f fleet) largestNewLayer(store string) (largest layer) {
	var details struct{ Layers []layer }
	f.Check(json.Unmarshal([]byte(f.RunSheaf(store, "inspect", "--json", f.to).Stdout), &details))
	for _, l := range details.Layers {
		if l.ParseKept && l.Size > largest.Size {
			largest = l
		}
	}
	return largest
}

// crowd has fifty clients fetch a layer at once.
func crowd(b *B, address string, l layer) Sample {
	var clients errgroup.Group
	start := time.Now()
	for range 50 {
		clients.Go(func() error {
			resp, err := http.Get("http://" + address + "/v2/os/blobs/" + l.Digest)
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, resp.Body, make([]byte, 256<<10))
			if err == nil && n != l.Size {
				err = fmt.Errorf("%s sent %d of %d bytes", address, n, l.Size)
			}
			return err
		})
	}
	b.Check(clients.Wait())
	return Sample{Wall: time.Since(start)}
}

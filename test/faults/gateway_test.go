package faults

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

var errNotListening = errors.New("the gateway ended before it listened")

// throughGateway starts a gateway, has a client fetch the second version, and stops
// the gateway once that has done what it can. The error is the client's.
func (w *world) throughGateway(m mishap) (outcome, error) {
	cmd := w.command(m, "serve --listen 127.0.0.1:0 --upstream REGISTRY --exit-when-idle 1m")
	log, err := cmd.StderrPipe()
	tk.Check(w.t, err)
	tk.Check(w.t, cmd.Start())
	var said strings.Builder
	err = errNotListening
	for lines := bufio.NewScanner(log); lines.Scan(); {
		line := lines.Text()
		fmt.Fprintln(&said, line)
		if _, address, found := strings.Cut(line, "listening on "); found {
			err = w.fetch(address)
		}
		if strings.Contains(line, "): route ") || strings.Contains(line, "come as they are") {
			_ = cmd.Process.Signal(syscall.SIGTERM)
		}
	}
	_ = cmd.Wait() // The status is judged.
	if m.isDeadly() {
		w.wantNoSurvivor(cmd.Process.Pid)
	}
	return outcome{code: cmd.ProcessState.ExitCode(), stderr: said.String()}, err
}

// fetch gets the second version's manifest and layers. No answer that is completed may be wrong.
func (w *world) fetch(address string) error {
	get := func(path string, want digest.Digest) error {
		resp, err := http.Get("http://" + address + "/v2/os/" + path)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		if err != nil || resp.StatusCode != http.StatusOK {
			return fmt.Errorf("get %s: status %d, %w", path, resp.StatusCode, err)
		}
		if digest.FromBytes(body) != want {
			w.t.Errorf("%s was completed with the wrong bytes", path)
		}
		return nil
	}
	built := version(2)
	err := get("manifests/2", built.Descriptor.Digest)
	for _, l := range built.Manifest.Layers {
		err = errors.Join(err, get("blobs/"+string(l.Digest), l.Digest))
	}
	return err
}

// A gateway differs from the other scenarios: it must not fail with its disk, but
// give its client the registry's own layers.
func TestAGatewayOutlivesItsMishaps(t *testing.T) {
	t.Parallel()
	base := newWorld(t)
	r := &rehearsal{scenario: scenario{name: "gateway"}, world: base.inSession(t)}
	r.world.must("pull REGISTRY/os:1")
	o, err := r.copyTo(t, base.dir).throughGateway(mishap{kind: nothing})
	_, count, _ := strings.Cut(o.stderr, stepsMark)
	if _, scanned := fmt.Sscan(count, &r.steps); err != nil || scanned != nil || !strings.Contains(o.stderr, "route delta") {
		t.Fatalf("%v: %s", err, o.stderr)
	}
	judge := func(w *world, m mishap, o outcome, client error) {
		if refused := errors.Is(client, errNotListening) && o.code == 1; !m.isDeadly() && !refused && (client != nil || o.code != 0) {
			t.Fatalf("after %q the status is %d, and the client says: %v\n%s", m, o.code, client, o.stderr)
		}
		w.wantWhole()
		if again, err := w.throughGateway(mishap{kind: "none"}); err != nil || !strings.Contains(w.must("ls"), "/os:2") {
			t.Fatalf("after %q the next client says %v, or the image is not stored:\n%s", m, err, again.stderr)
		}
		w.wantWhole()
		tk.Check(t, os.RemoveAll(w.store))
	}
	random := rand.New(rand.NewPCG(*seed, 0))
	mishaps := r.failingSteps(random)
	for range trials(200, 1) {
		mishaps = append(mishaps, r.anyMoment(kill, random))
	}
	for _, m := range mishaps {
		w := r.copyTo(t, base.dir)
		o, err := w.throughGateway(m)
		judge(w, m, o, err)
	}
	t.Logf("%d trials over %d steps", len(mishaps), r.steps)

	fs := tk.LoopFS(t, "xfs", 320<<20)
	for range trials(50, 1) {
		w, m := r.copyTo(t, fs.Dir), r.anyMoment(powerCut, random)
		tk.Check(t, disk.SyncFS(fs.Dir))
		o, err := w.throughGateway(m)
		restorePower(t, fs)
		judge(w, m, o, err)
	}
}

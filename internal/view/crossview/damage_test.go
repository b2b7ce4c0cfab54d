package crossview

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func scribble(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = f.WriteAt([]byte("damage"), 5000)
	return err
}

func TestRepairRebuildsViewsAndRefetchesOnlyDamagedLayers(t *testing.T) {
	m := newMachine(t, "xfs")
	m.unify()
	registry, open := registrytest.Serve(t, registrytest.InMemory()), plainHTTP
	built := testkit.Image{Layers: [][]byte{data(1, 9000), data(2, 300_000)}}.Build()
	name := registry.PutImage(t, "os", "1", built)
	m.ok(must(m.Pull(m.ctx, image.ParseRef(name), engine.PullOptions{OpenOptions: open})))
	m.load("bystander", data(1, 9000))

	repair := func(kind string, onlyOne bool) {
		t.Helper()
		restore := disk.InjectFaults(func(op disk.Op, path string) error {
			t.Errorf("fsck wants to %s %s", op, path)
			return nil
		})
		found, err := m.Fsck(m.ctx, false, open)
		restore()
		m.ok(err)
		if !slices.ContainsFunc(found.Problems, func(p store.Problem) bool { return p.Kind == kind && slices.Contains(p.Images, name) }) ||
			(onlyOne && strings.Contains(fmt.Sprint(found.Problems), "bystander")) {
			t.Fatalf("damage to %s gives %+v", kind, found.Problems)
		}
		mended, err := m.Fsck(m.ctx, true, open)
		if m.ok(err); len(mended.Repaired) != len(found.Problems) || len(mended.Problems) > 0 {
			t.Fatalf("repair of %s gives %+v\n%s", kind, mended, m.said.text)
		}
		m.wantSound(2)
	}
	fetches := func() (counts [2]int) {
		for i, l := range built.Manifest.Layers {
			counts[i] = len(registry.Requests("GET", l.Digest.Encoded()))
		}
		return counts
	}
	for kind, dir := range map[string]string{"podman": "containers", "ostree": "ostree", "disk": "disks"} {
		for _, damage := range []func(string) error{scribble, os.Remove} {
			m.ok(damage(m.largest(dir)))
			repair(kind, true)
		}
		m.ok(os.RemoveAll(m.path(dir)))
		repair(kind, false)
	}
	m.ok(os.RemoveAll(m.path("composefs/images")))
	repair("composefs", false)
	if got := fetches(); got != [2]int{1, 1} {
		t.Errorf("rebuilding views took the layers %v times", got)
	}
	for _, damage := range []func(string) error{scribble, os.Remove} {
		m.ok(damage(m.largest("composefs/objects")))
		repair("object", true)
	}
	if got := fetches(); got != [2]int{1, 3} {
		t.Errorf("two repairs of the second layer took the layers %v times", got)
	}
	m.ostree("fsck")
	m.wantPodmanNames(name, "localhost/bystander:latest")
}

// TestUnifyCanStopAtAnyStep fails every change to the disk from one step on, as
// if the process had died there, and goes on from what that left.
func TestUnifyCanStopAtAnyStep(t *testing.T) {
	m := newMachine(t, "xfs")
	m.Settings.Jobs = 1
	m.load("os", data(1, 9000), data(2, 9000))
	opts := engine.UnifyOptions{Views: everyView.Views}
	stops := 0
	// Each run may take as many steps as the one before it, and one more.
	for allowed := 0; ; allowed++ {
		var mu sync.Mutex
		steps := 0
		restore := disk.InjectFaults(func(disk.Op, string) error {
			mu.Lock()
			defer mu.Unlock()
			if steps++; steps > allowed {
				return unix.EIO
			}
			return nil
		})
		_, err := m.Unify(m.ctx, opts)
		restore()
		if _, marked := os.Stat(m.path("composefs/bootc.json")); marked == nil {
			break
		}
		if stops++; err == nil {
			t.Fatalf("unify succeeded in %d steps and left no mark", allowed)
		}
	}
	if m.wantSound(1); stops < 20 {
		t.Errorf("unify was stopped only %d times", stops)
	}
}
